"""A search that is given an accuracy, and chooses its own shape."""
