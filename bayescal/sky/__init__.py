"""Spectra, known and fitted emission, and the measurement equation."""
