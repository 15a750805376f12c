"""The only code that knows stored keys and format versions."""
