"""Mock observations with known gains."""
