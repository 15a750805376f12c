"""Exact solutions, scaling fits and plots."""
