"""Ground states and quenches on the infinite square lattice."""
