"""The errors, containers, priors and registry that every other package builds on."""
