"""Priors for the emission that the model lacks, which is fitted and marginalised."""
