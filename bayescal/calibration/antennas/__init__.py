"""Calibrating each antenna against the sky, on any layout."""
