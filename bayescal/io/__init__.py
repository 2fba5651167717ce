"""The formats that bayescal defines: configuration and results."""
