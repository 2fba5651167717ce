"""Things that happen within a block of raw data: steps in the gains, and transients."""
