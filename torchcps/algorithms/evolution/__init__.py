"""Quenches: the integrator, and what is recorded along the way."""
