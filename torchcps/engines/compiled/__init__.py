"""The engine for the CPU, compiled by numba.

Its routines work on raw pointers and share one record, the job. They reach each other through
addresses in that record. So each is compiled and cached once, and the solver and the integrator
serve plain states and states with a bond alike. Every thread runs the same routine on its own
share of each vector.
"""
