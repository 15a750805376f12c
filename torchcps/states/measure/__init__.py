"""Measurements, written once for every kind of environment."""
