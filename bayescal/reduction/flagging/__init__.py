"""The first stage: finding the data that cannot be calibrated."""
