"""Defaults that the library and the commands share. This file imports nothing slow."""

DEFAULT_QUENCH_ACCURACY = 1e-3
DEFAULT_THERMAL_ACCURACY = 1e-4  # of observables, and of energies over the largest coupling
DEFAULT_WORK = 120.0
DEFAULT_GIB = 4.0
DOUBTFUL_INTEGRAL = 0.05  # of the projection error, from which a quench is doubtful
