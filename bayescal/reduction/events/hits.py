"""Which channels and antennas of one integration differ from what was expected of them."""

import numpy as np

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.reduction.events.changes import Series

# A departure counts only beyond this share of the noise's power, or this share of the visibilities.
# The sky's own changes reach them, and in a wide band would add up to many σ.
_LEAST_POWER, _LEAST_SCALE = 0.25, 0.02
# If more than this share of the antennas is hit, all are taken to be.
_FEW = 1 / 3


def hits(series: Series, expected: Complex, gaps: Complex, weights: Real, sigmas: float) -> Boolean:
    """Mark where data depart from `expected` by `gaps`, shape (frequency, antenna).

    The arguments have shape (frequency, baseline). An antenna is blamed by itself if leaving out
    its baselines, and those of a few others, leaves nothing amiss.
    """
    found, left = np.zeros((len(gaps), series.antennas), dtype=bool), weights.copy()
    while True:
        own, common = _deviates(series, expected, gaps, left)
        scores = _best_scores(own)
        if scores.max() < sigmas:
            break
        if found.any(axis=0).sum() >= max(_FEW * series.antennas, 1):
            own, common = _deviates(series, expected, gaps, weights)
            return (_runs(common, sigmas) | found.any(axis=1))[:, None] | found
        antenna = int(scores.max(axis=0).argmax())
        found[:, antenna] |= _runs(own[:, antenna], sigmas)
        left *= ~found[:, series.ends].any(axis=2)
    return found | _runs(common, sigmas)[:, None]


def _deviates(series: Series, expected: Complex, gaps: Complex, weights: Real) -> tuple[Real, Real]:
    """Return three tests in σ: of the gaps' power, and of a rise and a fall in the data's scale.

    They have shape (test, antenna, frequency), and for all antennas together (test, frequency).
    """
    middle = expected + gaps / 2
    parts = (weights > 0) * 1.0, weights * np.abs(gaps) ** 2
    parts += (weights * (gaps * middle.conj()).real, weights * np.abs(middle) ** 2)

    def tests(counts: Real, squares: Real, pull: Real, power: Real) -> Real:
        # The cube root of a χ² is nearly Gaussian (Wilson and Hilferty).
        roots = np.cbrt(divide_or_zero(squares, counts) / (1 + _LEAST_POWER))
        loud = (roots - 1) * 3 * np.sqrt(counts) + divide_or_zero(1 / 3, np.sqrt(counts))
        scales = (divide_or_zero(each * pull, power) - _LEAST_SCALE for each in (1, -1))
        return np.array([loud, *(each * np.sqrt(2 * power) for each in scales)])

    return tests(*map(series.by_antenna, parts)), tests(*(each.sum(axis=1) for each in parts))


def _best_scores(deviates: Real) -> Real:
    """Return the greatest Σ/√n over runs of 1, 2, 4 and more channels, along the last axis."""
    sums, count = np.cumsum(np.insert(deviates, 0, 0, axis=-1), axis=-1), deviates.shape[-1]
    widths = [*2 ** np.arange(int(np.log2(count)) + 1), count]
    return np.max([(sums[..., n:] - sums[..., :-n]).max(axis=-1) / np.sqrt(n) for n in widths], 0)


def _runs(tests: Real, sigmas: float) -> Boolean:
    """Mark the runs of channels that pass any of some tests, shape (test, frequency)."""
    found, edges = np.zeros(tests.shape[1], dtype=bool), np.arange(tests.shape[1] + 1)
    roots = np.sqrt(np.maximum(edges - edges[:, None], 1))
    while True:
        sums = np.cumsum(np.insert(tests * ~found, 0, 0, axis=1), axis=1)
        scores = np.triu((sums[:, None] - sums[..., None]) / roots, 1).max(axis=0)
        if scores.max() < sigmas:
            return found
        found[slice(*np.unravel_index(scores.argmax(), scores.shape))] = True
