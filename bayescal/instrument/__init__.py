"""Arrays, redundant groups, beams, coordinates and noise."""
