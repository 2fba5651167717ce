"""How the amplitude and the phase slopes may vary with frequency and time."""
