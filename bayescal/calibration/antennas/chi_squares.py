"""How badly each antenna and each channel fits the known sky, by plain least squares."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.core.scatter import robust_variance
from bayescal.inference.antennas.baselines import Baselines, LengthClass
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
# These give a channel's median to 3%, and a baseline's departure from its group to 15%.
_ENOUGH_BASELINES, _ENOUGH_CHANNELS = 2500, 48


class Residuals(NamedTuple):
    """The calibrated data less the known sky, and their weights."""

    values: Complex
    weights: Real

    @classmethod
    def of(cls, block: AntennaBlock, start: Start) -> "Residuals":
        """Let each antenna's level and phase change in time, which is the gain model's business."""
        baselines = block.baselines
        factors = band_factors(baselines, *block.calibrated(start.logs), block.known)
        data, weights = block.calibrated(start.logs + np.log(factors)[..., None])
        data -= block.known
        return cls(data, weights)


def channel_misfits(found: Residuals, limit: float) -> tuple[Real, Real]:
    """Return each channel's misfit over its neighbours', and the noise that would explain it.

    That is a multiple of the stated noise, for what lies beyond `limit` times the neighbours'
    misfit. The cause, such as RFI or a dead edge of the band, may be the same at all times.
    """
    residuals, weights = (each[:: -(-len(each) // _ENOUGH_BASELINES)] for each in found)
    counts = np.count_nonzero(weights, axis=1)
    squares = divide_or_zero((weights * np.abs(residuals) ** 2).sum(axis=1), counts)
    powers = np.ma.median(np.ma.array(squares, mask=counts == 0), axis=0).filled(0)
    usual = running_median(powers, max(_NEIGHBOURS, len(powers) // 8 | 1)).clip(1)
    return powers / usual, (powers / usual - limit).clip(0) * usual * counts.max(axis=0)


def antenna_chi_squares(block: AntennaBlock, found: Residuals) -> Real:
    """Return each antenna's χ² per degree of freedom, the worst of three.

    They are of the residuals against the known sky, of their differences in time, and of their
    departures from their groups. The last two show faults that the missing sky would hide.
    """
    baselines, (residuals, weights) = block.baselines, found
    harmonic = divide_or_zero(weights[:, 1:] * weights[:, :-1], weights[:, 1:] + weights[:, :-1])
    # The missing sky changes about as fast as the known one does on the same baseline.
    sky = _mean_square(block.known)
    share = np.median(_mean_square(residuals * (weights > 0)) / sky)
    moving = min(float(share), 1) * _mean_square(np.diff(block.known, axis=1))
    worst = np.maximum(
        _by_antenna(baselines, residuals, weights),
        _by_antenna(baselines, np.diff(residuals, axis=1), harmonic, moving),
    )
    if not any(each.sizes.max() >= _FEWEST_MEMBERS for each in baselines.classes):
        return worst
    some = slice(None, None, -(-residuals.shape[2] // _ENOUGH_CHANNELS))
    known, residuals = (np.ascontiguousarray(each[..., some]) for each in (block.known, residuals))
    departures = _departures(baselines, known, residuals, weights[..., some])
    return np.maximum(worst, _by_antenna(baselines, *departures, _ALIKE**2 * sky))


def _mean_square(values: Complex) -> Real:
    flat = values.reshape(len(values), -1)
    return np.vecdot(flat, flat).real.astype(float) / max(flat.shape[1], 1)


def _departures(
    baselines: Baselines, known: Complex, residuals: Complex, weights: Real
) -> tuple[Complex, Real]:
    """Return what redundant calibration would leave in the larger groups, and its weights."""
    groups, sizes = baselines.groups, np.bincount(baselines.groups)
    everything = LengthClass(rows=slice(None), groups=groups)
    shares = divide_or_zero(weights, everything.total(weights)[groups])

    def group_means(values: Complex) -> Complex:
        return everything.total(shares * values)[groups]

    means, weights = (
        group_means(residuals),
        weights * (sizes >= _FEWEST_MEMBERS)[groups, None, None],
    )
    sky, departures = known + means, residuals - means
    pulling = weights * sky
    information = baselines.pulled(pulling, sky, 1).real
    # The errors of the start are not the antennas' fault. Each round takes out most of them.
    for _ in range(_ROUNDS):
        steps = divide_or_zero(baselines.pulled(pulling, departures, 1), information)
        departures -= baselines.varied(sky, _DAMPING * steps)
        departures -= group_means(departures)
    return departures, weights


def _by_antenna(
    baselines: Baselines, values: Complex, weights: Real, floors: Real | float = 0.0
) -> Real:
    """Return the median over each antenna's baselines of their power over the usual one.

    That is their noise, plus the median excess of baselines of their length, plus any `floors`. It
    is zero if chance could give it.
    """
    weights, squares = (each.reshape(len(each), -1) for each in (weights, np.abs(values) ** 2))
    total, counts = weights.sum(axis=1).astype(float), np.count_nonzero(weights, axis=1)
    powers = divide_or_zero(np.vecdot(weights, squares), total)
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
