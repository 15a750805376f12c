"""States of the infinite square lattice, and their measurement."""
