"""The solver for redundant arrays: BayesCal for the amplitude and the phase slopes."""
