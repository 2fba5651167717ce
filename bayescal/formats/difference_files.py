"""Telling a file of differences, such as HERA's even-minus-odd ones, from data."""

import numpy as np

from bayescal.core.data import Complex, Integer, Real, divide_or_zero
from bayescal.formats.headers import match

# The figures below are good to about a tenth with this many values. More baselines add nothing.
_FEWEST_VALUES, _MOST_BASELINES = 64, 256
# The share of samples whose coherence, |V_ij|² / V_ii V_jj, is over 2. No signal's passes 1.
# Noise gives 48% if the autocorrelations are real, and 33% if they are complex.
_IMPOSSIBLE = 0.15
# Simulated autocorrelations may be on another scale than the rest. But then either they or the
# coherences, in which gains cancel, are smooth. Noise has a roughness over 0.26 and 0.5 in those.
_ROUGH_POWER, _ROUGH_COHERENCE = 0.2, 0.45


def holds_noise_alone(data: Complex, pairs: Integer) -> bool | None:
    """Tell whether the autocorrelations are noise like the rest, or None if there are too few.

    Their signs are not used, since pyuvdata drops those when it mends a file.

    Args:
        data: Shape (pair, time, frequency), a parallel hand in adjacent channels; zero if flagged.
        pairs: Shape (pair, 2), antenna numbers.
    """
    if not (own := np.equal(*pairs.T)).any():
        return None
    autos, numbers = np.abs(data[own]).astype(float), pairs[own, 0].astype(float)
    first, second = (match(ends.astype(float), numbers, 0) for ends in pairs.T)
    rows = np.flatnonzero(~own & (first >= 0) & (second >= 0))
    rows = rows[:: 1 + len(rows) // _MOST_BASELINES]
    bounds = autos[first[rows]] * autos[second[rows]]
    coherences = divide_or_zero(np.abs(data[rows]).astype(float) ** 2, bounds)
    if len(steps := _steps(coherences)) < _FEWEST_VALUES:
        return None
    return bool(
        np.mean(coherences[coherences > 0] > 2) > _IMPOSSIBLE
        and np.median(steps) > _ROUGH_COHERENCE
        and np.median(_steps(autos)) > _ROUGH_POWER
    )


def _steps(sizes: Real) -> Real:
    """Return |a − b| / (a + b) for unflagged neighbours in frequency. Their median is roughness."""
    both = (sizes[..., 1:] > 0) & (sizes[..., :-1] > 0)
    lower, upper = sizes[..., :-1][both], sizes[..., 1:][both]
    return np.abs(upper - lower) / (upper + lower)
