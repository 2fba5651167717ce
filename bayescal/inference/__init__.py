"""Likelihoods and optimisers, which take arrays and return arrays."""
