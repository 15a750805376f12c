"""States to and from TeNPy, which the `tenpy` extra installs."""
