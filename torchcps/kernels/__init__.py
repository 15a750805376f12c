"""Contractions and Gram solves on plain tensors."""
