"""Gradients through a quench: the exact derivative of the steps that were taken."""
