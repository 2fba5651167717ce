"""Relative gains from redundancy alone: a start, a solution, and a choice of degeneracies."""
