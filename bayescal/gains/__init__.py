"""Bases and priors for the gains over frequency and time."""
