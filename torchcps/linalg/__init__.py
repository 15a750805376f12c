"""Solvers and integrators on plain tensors, with no physics."""
