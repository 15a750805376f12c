"""Operators: text, terms, named models, and the frame that a state works in."""
