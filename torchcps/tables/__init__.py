"""Tables of numbers, as people and instruments save them. Nothing here knows any physics."""
