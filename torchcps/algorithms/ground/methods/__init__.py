"""The minimisers. Each is a small frozen set of options with a step."""
