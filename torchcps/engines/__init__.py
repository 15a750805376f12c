"""What evaluates the TDVP vector: the graph of H, environments, and kernels."""
