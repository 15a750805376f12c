"""The engine for states with a symmetry, which hold a matrix for each sector of each site."""
