"""Ground states: a method, wrapped in growth, wrapped in several starts."""
