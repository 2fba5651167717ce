"""Emission that a model states, and that sets the flux scale."""
