"""Which channels and antennas of one integration differ from what was expected of them."""

from typing import NamedTuple

import numpy as np

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.reduction.events.changes import Changes, Series

# In σ, for a jump anywhere in a night, which has about 1e8 places for one.
_JUMP = 6.5
# A departure counts only beyond this share of the noise's power, or this share of the visibilities.
# The sky's own changes reach them, and in a wide band would add up to many σ.
_LEAST_POWER, _LEAST_SCALE = 0.25, 0.05
# If more than this share of the antennas is hit, all are taken to be.
_FEW = 1 / 3
# No sample counts for more than this χ², which noise passes once in 20,000.
_CAP = 10.0


class Departure(NamedTuple):
    """How data differ from what was expected. The shape is (frequency, baseline).

    `rises` are half of the change in |V|², and `weights` are 1/⟨|gap|²⟩.
    """

    expected: Complex
    gaps: Complex
    rises: Real
    weights: Real


def jumps_in(series: Series, changes: Changes, row: int) -> Boolean:
    """Mark where one integration clearly jumps, shape (frequency, antenna)."""
    parts = changes.before, changes.jumps, changes.rises, changes.weights
    if row not in changes.marks:
        changes.marks[row] = hits(series, Departure(*(each[row] for each in parts)), _JUMP)
    return changes.marks[row]


def hits(series: Series, departure: Departure, sigmas: float) -> Boolean:
    """Mark where a departure is clear, shape (frequency, antenna).

    An antenna is blamed by itself if leaving out its baselines, and those of a few others, leaves
    nothing amiss.
    """
    found, left = np.zeros((len(departure.gaps), series.antennas), dtype=bool), departure
    while True:
        own, common = _deviates(series, left)
        scores = _best_scores(own)
        if scores.max() < sigmas:
            return found | _runs(common, sigmas)[:, None]
        if found.any(axis=0).sum() >= max(_FEW * series.antennas, 1):
            everyone = _runs(_deviates(series, departure)[1], sigmas)
            return found | everyone[:, None]
        antenna = int(scores.max(axis=0).argmax())
        found[:, antenna] |= _runs(own[:, antenna], sigmas)
        left = left._replace(weights=left.weights * ~found[:, series.ends].any(axis=2))


def _deviates(series: Series, departure: Departure) -> tuple[Real, Real]:
    """Return three tests in σ: of the gaps' power, and of a rise and a fall in the data's scale.

    They have shape (test, antenna, frequency), and for all antennas together (test, frequency).
    """
    expected, gaps, rises, weights = departure
    parts = (
        (weights > 0) * 1.0,
        np.minimum(weights * np.abs(gaps) ** 2, _CAP),
        weights * rises,
        weights * (np.abs(expected) ** 2 + rises).clip(0),
    )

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
    # No run can pass if all that is above zero does not.
    while (tests.clip(0) ** 2 * ~found).sum(axis=1).max() >= sigmas**2:
        sums = np.cumsum(np.insert(tests * ~found, 0, 0, axis=1), axis=1)
        scores = np.triu((sums[:, None] - sums[..., None]) / roots, 1).max(axis=0)
        if scores.max() < sigmas:
            break
        found[slice(*np.unravel_index(scores.argmax(), scores.shape))] = True
    return found
