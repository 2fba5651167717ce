"""The noise level that differences between neighbouring integrations show."""

import math
from typing import NamedTuple

import numpy as np

from bayescal.core.data import Axes, Complex, Integer, Real, divide_or_zero, wavenumber, wrap_angle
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
# Times of different baselines are one integration within this share of a baseline's usual step.
_STAGGER = 0.25


class Weighted(NamedTuple):
    """Visibilities and their 1/σ², of shape (time, frequency, baseline), and the baselines in m.

    `phase_paths` are those of `Visibilities`, if the data track a field.
    """

    values: Complex
    weights: Real
    baselines: Real
    phase_paths: Real | None = None


def difference_variance(
    data: Weighted,
    axes: Axes,
    latitude: float,
    lowest_order: int,
    highest_order: int = HIGHEST_ORDER,
) -> tuple[Real, Real]:
    """Estimate σ² × weights in each channel from differences between neighbouring integrations.

    `difference_sums` describes the arguments.

    Returns:
        The estimates, NaN where there are none, and how many differences went into each. Both have
        shape (frequency,).
    """
    totals, counts = difference_sums(data, axes, latitude, lowest_order, highest_order)
    used = counts.sum(axis=1)
    return np.where(used > 0, divide_or_zero(totals.sum(axis=1), used), np.nan), used


def difference_sums(
    data: Weighted,
    axes: Axes,
    latitude: float,
    lowest_order: int,
    highest_order: int = HIGHEST_ORDER,
) -> tuple[Real, Real]:
    """Sum the estimates of σ² × weights that differences between neighbouring integrations give.

    A plain difference of bright data measures the drifting sky. So the fringes are stopped first,
    and the difference is of the highest order, up to four, that a channel's flags allow.

    Args:
        data: Its weights need only be proportional to 1/σ². Zero means flagged.
        axes: Their times and channels.
        latitude: In rad.
        lowest_order: Channels that do not allow this order get no estimate.
        highest_order: The first that is tried.

    Returns:
        The sums, and how many differences went into each. Both have shape (frequency, baseline).
    """
    values, weights, times = _whole_integrations(stopped(data, axes, latitude), data.weights, axes)
    totals, counts = np.zeros((2, *weights.shape[1:]))
    for order in range(min(highest_order, len(times) - 1), lowest_order - 1, -1):
        total, count = np.zeros((2, *totals.shape))
        for start in range(len(times) - order):
            window = slice(start, start + order + 1)
            steps = (times[window] - times[start]) / np.diff(times).min()
            if steps[-1] > 3 * order:
                continue
            coefficients = 1 / (steps[:, None] - steps + np.eye(order + 1)).prod(axis=1)
            good = (weights[window] > 0).all(axis=0)
            gain = np.tensordot(coefficients**2, divide_or_zero(1, weights[window]), axes=1)
            squares = np.abs(np.tensordot(coefficients, values[window], axes=1)) ** 2
            total += divide_or_zero(squares, 2 * gain * good)
            count += good
        fresh = ~totals.any(axis=1) & total.any(axis=1)
        totals[fresh], counts[fresh] = total[fresh], count[fresh]
        if (totals.any(axis=1) | ~weights.any(axis=(0, 2))).all():
            break
    return totals, counts


def stopped(data: Weighted, axes: Axes, latitude: float) -> Complex:
    """Stop the fringes of the zenith, or those of the phase centre if that leaves less change."""
    offsets = wrap_angle(axes.lsts - axes.lsts[len(axes.lsts) // 2])
    turns = fringe_stop(offsets, axes.freqs, data.baselines, latitude, np.complex64)
    drifting = data.values * turns
    if data.phase_paths is None:
        return drifting
    phases = wavenumber(axes.freqs)[:, None] * data.phase_paths[:, None]
    both = np.minimum(data.weights[1:], data.weights[:-1])
    return min(
        (data.values * np.exp(-1j * phases), drifting),
        key=lambda each: float((both * np.abs(np.diff(each, axis=0)) ** 2).sum()),
    )


def integration_starts(weights: Real, axes: Axes) -> Integer:
    """Index the first time of each integration, which baselines may stamp a little differently."""
    seen, times = np.asarray(weights.any(axis=1)), axes.times
    baselines, rows = np.nonzero(seen.T)
    steps = np.diff(times[rows])[np.diff(baselines) == 0]
    if not steps.size or np.diff(times).min() >= (stagger := _STAGGER * np.median(steps)):
        return np.arange(len(times))
    starts = [0]
    for row in range(1, len(times)):
        if times[row] - times[starts[-1]] >= stagger or (seen[starts[-1] : row] & seen[row]).any():
            starts.append(row)
    return np.array(starts)


def _whole_integrations(values: Complex, weights: Real, axes: Axes) -> tuple[Complex, Real, Real]:
    """Join times that are one integration."""
    if len(starts := integration_starts(weights, axes)) == len(times := axes.times):
        return values, weights, times
    centres = np.add.reduceat(times - times[0], starts) / np.diff([*starts, len(times)])
    return (
        np.add.reduceat(np.where(weights > 0, values, 0), starts),
        np.add.reduceat(weights, starts),
        centres,
    )


def understatement(data: Weighted, axes: Axes, latitude: float) -> float:
    """Return the factor on σ² that time differences demand, or 1 if they do not clearly.

    `Noise` describes the arguments. Only the shortest baselines are used, whose sky changes most
    slowly, and two orders of difference must agree that they see noise.
    """
    values, weights, baselines, paths = data
    lengths = np.where(weights.any(axis=(0, 1)), np.hypot(*baselines[:, :2].T), np.inf)
    short = np.argsort(lengths, kind="stable")[: np.clip(len(lengths) // 4, 3, _MOST_PAIRS)]
    data = Weighted(
        values[..., short],
        weights[..., short],
        baselines[short],
        None if paths is None else paths[:, short],
    )
    highest = min(HIGHEST_ORDER, len(axes.times) - 1)
    if highest > 1:
        # A header is wrong for all baselines alike, so a noisy antenna's are left out.
        sums, numbers = (
            each.sum(axis=0) for each in difference_sums(data, axes, latitude, highest)
        )
        own = divide_or_zero(sums, numbers)
        usual = own <= _CONTRADICTION * np.median(own[numbers > 0] if numbers.any() else 0)
        data = data._replace(weights=data.weights * usual)
    levels = []
    for order in (highest, highest - 1) if highest > 1 else ():
        ratios, counts = difference_variance(data, axes, latitude, order, order)
        if counts.sum() < _FEWEST_DIFFERENCES:
            return 1.0
        usual = ratios < 3 * np.nanmedian(ratios)
        levels.append(float(np.average(ratios[usual], weights=counts[usual])))
    clear = levels and _CONTRADICTION < max(levels[0], 1 / levels[0]) < _IMPLAUSIBLE
    if not clear or levels[1] >= 1.5 * levels[0]:
        return 1.0
    return (
        levels[0]
        if levels[0] < 1 or _is_noise(data.values, data.weights, highest, levels[0])
        else 1.0
    )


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
