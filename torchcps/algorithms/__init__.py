"""Steppers: objects with step() and state_dict(), and no I/O."""
