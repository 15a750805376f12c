"""The infinite square lattice, where |ψ|² is a classical model of one layer."""
