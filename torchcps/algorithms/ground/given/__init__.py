"""A search in a given shape: its starts, the smaller shapes that they pass, and its checks."""
