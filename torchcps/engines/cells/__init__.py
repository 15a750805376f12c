"""The engine for a cell with a tensor for each site, under a matrix product operator."""
