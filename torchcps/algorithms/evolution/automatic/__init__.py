"""A quench that is given an accuracy, and chooses its own shapes."""
