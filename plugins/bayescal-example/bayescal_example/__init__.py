"""A template plug-in for bayescal."""
