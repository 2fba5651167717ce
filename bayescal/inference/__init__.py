"""The marginal likelihood and its Laplace fit: arrays in, arrays out."""
