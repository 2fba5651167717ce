"""A solution, the warnings on it, and the files that keep it."""
