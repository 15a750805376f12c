"""Thermal states, by cooling a purification in imaginary time."""
