"""The HTML report of a stored result."""
