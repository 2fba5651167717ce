"""A random stream for each effect, so that switching one on leaves the others as they were."""

import numpy as np

from bayescal.core.data import Complex

# New effects go at the end: a name's place is part of its seed.
_EFFECTS = (
    "beam",
    "coupling",
    "reflection_variation",
    "weak_reflections",
    "receiver_ripple",
    "autocorrelation_ripple",
    "faint_channels",
    "faint_interference",
    "autocorrelation_noise",
)
# The gains, the thermal noise and the interference have 0, 1 or 2 in this place of their seeds.
_FIRST = 3


def stream(seed: int, effect: str, *numbers: int, feeds: str = "") -> np.random.Generator:
    """Return the stream of one effect, for some antenna numbers and feeds ("e" or "n")."""
    place = _FIRST + _EFFECTS.index(effect)
    return np.random.default_rng([seed, 0, place, *numbers, *map("en".index, feeds)])


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw circular Gaussian numbers with a mean |z|² of 1."""
    return np.asarray(rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2))
