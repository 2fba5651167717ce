"""Emission on the sky, and the visibilities that it gives."""
