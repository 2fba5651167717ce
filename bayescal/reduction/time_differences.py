"""The noise level that differences between neighbouring integrations show."""

import math

import numpy as np

from bayescal.core.data import Axes, Complex, Real, divide_or_zero, wrap_angle
from bayescal.instrument.coordinates import fringe_stop

# Each order takes out one more derivative of the drifting sky, and needs one more integration.
HIGHEST_ORDER = 4
# A header can be wrong by a factor on σ² in this range. Data free of noise lie beyond it.
_CONTRADICTION, _IMPLAUSIBLE = 3.0, 3000.0
# Of the products of neighbouring channels, the sum over the sum of sizes: a correlation of 0.5.
_MOST_ALIKE = 0.7
# The pairs bound the cost. This many differences give a level to about 30%, far within a factor of
# 3.
_MOST_PAIRS, _FEWEST_DIFFERENCES = 200, 25


def difference_variance(
    values: Complex,
    counts: Real,
    axes: Axes,
    baselines: Real,
    latitude: float,
    lowest_order: int,
    highest_order: int = HIGHEST_ORDER,
) -> tuple[Real, Real]:
    """Estimate σ² × counts in each channel from differences between neighbouring integrations.

    A plain difference of bright data measures the drifting sky. So the fringes are stopped first,
    and the difference is of the highest order, up to four, that the flags allow.

    Args:
        values: Shape (time, frequency, baseline).
        counts: The same shape, proportional to 1/σ²; zero means flagged.
        axes: Their times and channels.
        baselines: Shape (baseline, 3), in m.
        latitude: In rad.
        lowest_order: Channels that do not allow this order get NaN.
        highest_order: The first that is tried.

    Returns:
        The estimates, and how many differences went into each. Both have shape (frequency,).
    """
    offsets = wrap_angle(axes.lsts - axes.lsts[len(axes.lsts) // 2])
    stopped = values * fringe_stop(offsets, axes.freqs, baselines, latitude)
    variance, used = np.full(len(axes.freqs), np.nan), np.zeros(len(axes.freqs))
    for order in range(min(highest_order, len(offsets) - 1), lowest_order - 1, -1):
        total, count = np.zeros_like(variance), np.zeros_like(variance)
        for start in range(len(offsets) - order):
            window = slice(start, start + order + 1)
            steps = (axes.times[window] - axes.times[start]) / np.diff(axes.times).min()
            if steps[-1] > 3 * order:
                continue
            coefficients = 1 / (steps[:, None] - steps + np.eye(order + 1)).prod(axis=1)
            good = (counts[window] > 0).all(axis=0)
            gain = np.tensordot(coefficients**2, divide_or_zero(1, counts[window]), axes=1)
            squares = np.abs(np.tensordot(coefficients, stopped[window], axes=1)) ** 2
            total += divide_or_zero(squares, 2 * gain * good).sum(axis=1)
            count += good.sum(axis=1)
        fresh = np.isnan(variance) & (total > 0)
        variance[fresh], used[fresh] = total[fresh] / count[fresh], count[fresh]
    return variance, used


def understatement(
    values: Complex, weights: Real, axes: Axes, baselines: Real, latitude: float
) -> float:
    """Return the factor on σ² that time differences demand, or 1 if they do not clearly.

    `Noise` describes the arguments. Only the shortest baselines are used, whose sky changes most
    slowly, and two orders of difference must agree that they see noise.
    """
    lengths = np.where(weights.any(axis=(0, 1)), np.hypot(*baselines[:, :2].T), np.inf)
    short = np.argsort(lengths, kind="stable")[: np.clip(len(lengths) // 4, 3, _MOST_PAIRS)]
    arguments = values[..., short], weights[..., short], axes, baselines[short]
    highest = min(HIGHEST_ORDER, len(axes.times) - 1)
    levels = []
    for order in (highest, highest - 1) if highest > 1 else ():
        ratios, counts = difference_variance(*arguments, latitude, order, order)
        if counts.sum() < _FEWEST_DIFFERENCES:
            return 1.0
        usual = ratios < 3 * np.nanmedian(ratios)
        levels.append(float(np.average(ratios[usual], weights=counts[usual])))
    clear = levels and _CONTRADICTION < max(levels[0], 1 / levels[0]) < _IMPLAUSIBLE
    if not clear or levels[1] >= 1.5 * levels[0]:
        return 1.0
    return levels[0] if levels[0] < 1 or _is_noise(*arguments[:2], highest, levels[0]) else 1.0


def _is_noise(data: Complex, weights: Real, order: int, level: float) -> bool:
    """Say whether time differences of `level` × σ² are independent between pairs and channels.

    Unsteady gains change all pairs alike, and a sky that changes abruptly changes neighbouring
    channels alike. The data's sizes are used, since their phases are not yet calibrated.
    """
    sizes = np.where(weights > 0, np.abs(data), np.nan)
    scales = np.sqrt(weights[order:] / math.comb(2 * order, order))
    changes = np.diff(sizes, order, axis=0) * scales
    lower, upper = changes[:, :-1], changes[:, 1:]
    if np.nansum(lower * upper) > _MOST_ALIKE * np.nansum(np.abs(lower * upper)):
        return False
    seen = np.isfinite(changes)
    changes, shared = np.where(seen, changes, 0), np.where(seen, sizes[order:] * scales, 0)
    explained = divide_or_zero((changes * shared).sum(axis=2) ** 2, (shared**2).sum(axis=2))
    freedom = seen.sum() - seen.any(axis=2).sum()
    return not freedom or (changes**2).sum() - explained.sum() >= freedom * level / 3
