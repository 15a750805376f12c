"""Many runs over a grid of values: here, on local workers or on a cluster."""
