"""Excitations above a ground state."""
