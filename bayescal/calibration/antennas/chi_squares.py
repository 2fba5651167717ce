"""How badly each antenna and each channel fits the known sky, by plain least squares."""

import numpy as np
from scipy import ndimage

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.core.scatter import robust_variance
from bayescal.inference.antennas.baselines import Baselines
from bayescal.inference.antennas.start import Start, band_factors
from bayescal.reduction.flagging.interference import running_median

# In σ: chance passes it for one antenna in 30,000.
_CLEAR = 4.0
# In a smaller group, one bad baseline would move the mean so far as to blame its partners.
_FEWEST_MEMBERS = 4
# An antenna is judged only on this share of its baselines. A few may join groups by chance.
# The median of fewer baselines than the second number is too rough to judge by.
_LEAST_SHARE, _FEWEST_BASELINES = 0.25, 4
# A channel is judged against the median of at least this many, of which five may be bad.
_NEIGHBOURS = 11
# Healthy baselines of a group differ by this share of the sky, from their beams and their places.
_ALIKE = 0.05
# Both ends of a baseline move at once, so a whole step would overshoot.
_ROUNDS, _DAMPING = 4, 0.8


def _residuals(block: AntennaBlock, start: Start) -> tuple[Complex, Real]:
    """Return the calibrated data less the known sky, and their weights.

    Each antenna's level and phase may change in time, for that is the gain model's business.
    """
    baselines, dtype = block.baselines, block.data.dtype
    products = np.exp(baselines.spread(start.logs)).astype(dtype)
    data, weights = block.data / products, block.weights * np.abs(products) ** 2
    logs = np.log(band_factors(baselines, data, block.known, weights))
    products = np.exp(baselines.spread(logs))[..., None].astype(dtype)
    return data / products - block.known, weights * np.abs(products) ** 2


def channel_misfits(block: AntennaBlock, start: Start, limit: float) -> tuple[Real, Real]:
    """Return each channel's misfit over its neighbours', and the noise that would explain it.

    That is a multiple of the stated noise, for what lies beyond `limit` times the neighbours'
    misfit. The cause, such as RFI or a dead edge of the band, may be the same at all times.
    """
    residuals, weights = _residuals(block, start)
    counts = np.count_nonzero(weights, axis=1)
    squares = divide_or_zero((weights * np.abs(residuals) ** 2).sum(axis=1), counts)
    powers = np.ma.median(np.ma.array(squares, mask=counts == 0), axis=0).filled(0)
    usual = running_median(powers, max(_NEIGHBOURS, len(powers) // 8 | 1)).clip(1)
    return powers / usual, (powers / usual - limit).clip(0) * usual * counts.max(axis=0)


def antenna_chi_squares(block: AntennaBlock, start: Start) -> Real:
    """Return each antenna's χ² per degree of freedom, the worst of three.

    They are of the residuals against the known sky, of their differences in time, and of their
    departures from their groups. The last two show faults that the missing sky would hide.
    """
    baselines, (residuals, weights) = block.baselines, _residuals(block, start)
    harmonic = divide_or_zero(weights[:, 1:] * weights[:, :-1], weights[:, 1:] + weights[:, :-1])
    # The missing sky changes about as fast as the known one does on the same baseline.
    share = np.median(_mean_square(residuals * (weights > 0)) / _mean_square(block.known))
    moving = min(float(share), 1) * _mean_square(np.diff(block.known, axis=1))
    worst = np.maximum(
        _by_antenna(baselines, residuals, weights),
        _by_antenna(baselines, np.diff(residuals, axis=1), harmonic, moving),
    )
    if not any(each.sizes.max() >= _FEWEST_MEMBERS for each in baselines.classes):
        return worst
    floors = _ALIKE**2 * _mean_square(block.known)
    return np.maximum(
        worst, _by_antenna(baselines, *_departures(block, residuals, weights), floors)
    )


def _mean_square(values: Complex) -> Real:
    return (np.abs(values) ** 2).sum(axis=(1, 2)) / max(values[0].size, 1)


def _departures(block: AntennaBlock, residuals: Complex, weights: Real) -> tuple[Complex, Real]:
    """Return what redundant calibration would leave in the larger groups, and its weights."""
    baselines = block.baselines

    def group_means(values: Complex) -> Complex:
        means = np.empty_like(values)
        for each in baselines.classes:
            sums = each.total(weights[each.rows] * values[each.rows])
            means[each.rows] = divide_or_zero(sums, each.total(weights[each.rows]))[each.groups]
        return means

    sky = block.known + group_means(residuals)
    weights = (
        weights * (np.bincount(baselines.groups) >= _FEWEST_MEMBERS)[baselines.groups, None, None]
    )
    departures, pulling = residuals - group_means(residuals), weights * sky.conj()
    information = baselines.gather((pulling * sky).real.sum(axis=1))
    # The errors of the start are not the antennas' fault. Each round takes out most of them.
    for _ in range(_ROUNDS):
        steps = divide_or_zero(baselines.gather((pulling * departures).sum(axis=1)), information)
        departures -= sky * baselines.spread(_DAMPING * steps)[:, None]
        departures -= group_means(departures)
    return departures, weights


def _by_antenna(
    baselines: Baselines, values: Complex, weights: Real, floors: Real | float = 0.0
) -> Real:
    """Return the median over each antenna's baselines of their power over the usual one.

    That is their noise, plus the median excess of baselines of their length, plus any `floors`. It
    is zero if chance could give it.
    """
    total, counts = weights.sum(axis=(1, 2)), np.count_nonzero(weights, axis=(1, 2))
    powers = divide_or_zero((weights * np.abs(values) ** 2).sum(axis=(1, 2)), total)
    expected, used = divide_or_zero(counts * 1.0, total), counts > 0
    for each in baselines.classes:
        if (excess := (powers - expected)[each.rows][used[each.rows]]).size:
            expected[each.rows] += max(np.median(excess), 0)
    expected += floors
    ends = np.r_[baselines.first[used], baselines.second[used]]
    counts, every = (baselines.gather(each * 1.0) for each in (used, np.ones(len(used))))
    found = np.zeros(len(counts))
    judged = np.flatnonzero(counts >= np.maximum(_LEAST_SHARE * every, _FEWEST_BASELINES))
    if judged.size:
        logs = np.log((powers[used] / expected[used]).clip(1e-30))
        medians = ndimage.median(np.tile(logs, 2), ends, judged)
        # A missing sky has few modes, so its power scatters widely from baseline to baseline.
        errors = np.sqrt(np.pi / 2 * robust_variance(logs - np.median(logs)) / counts[judged])
        found[judged] = np.exp(medians) * (medians > _CLEAR * errors)
    return found
