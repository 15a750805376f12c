"""The correlator product state and what can be measured on it."""
