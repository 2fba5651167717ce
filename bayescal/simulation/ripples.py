"""Random structure across the band, which does not depend on the channels that sample it."""

import numpy as np

from bayescal.core.data import Complex, Real
from bayescal.simulation.streams import complex_normal


def echoes(
    rng: np.random.Generator, freqs: Real, delays: tuple[float, float], count: int
) -> Complex:
    """Return Σ a exp(2πi ν τ), shape (frequency,), over echoes with a mean |a|² of 1.

    `freqs` has shape (frequency,), in Hz. Each τ is uniform between the two `delays`, in s.
    """
    phases = 2 * np.pi * np.outer(freqs, rng.uniform(*delays, count))
    return np.exp(1j * phases) @ complex_normal(rng, count)


def ripple(rng: np.random.Generator, freqs: Real, delays: tuple[float, float]) -> Complex:
    """Return a sum of a few `echoes`, scaled so that its real part has an expected RMS of 1."""
    count = 3  # The fewest whose sum has neither a steady size nor a regular beat.
    return echoes(rng, freqs, delays, count) * np.sqrt(2 / count)
