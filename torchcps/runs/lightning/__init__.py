"""All that needs Lightning, which takes seconds to import."""
