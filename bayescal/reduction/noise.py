"""The thermal noise of the data. σ is that of the real part, and of the imaginary part."""

import math
from abc import ABC, abstractmethod

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import (
    BOLTZMANN,
    Axes,
    Complex,
    Integer,
    Real,
    Visibilities,
    divide_or_zero,
    wrap_angle,
)
from bayescal.instrument.coordinates import fringe_stop
from bayescal.reduction.averaging import Average

_HIGHEST_ORDER = 4
# A larger excess is not the noise of the gains, and is left for χ² to show.
_MOST_GAIN_NOISE = 2.0
# A header can be wrong by a factor on σ² in this range. Data free of noise lie beyond it.
_CONTRADICTION, _IMPLAUSIBLE = 3.0, 3000.0
# Of the products of neighbouring channels, the sum over the sum of sizes: a correlation of 0.5.
_MOST_ALIKE = 0.7
_MOST_PAIRS, _FEWEST_DIFFERENCES = 200, 25


class Noise(ABC):
    """A way to tell the noise."""

    @abstractmethod
    def variance(self, visibilities: Visibilities) -> Real:
        """Return σ² for `nsamples` = 1, in the data's units, NaN where it cannot be told.

        The relative gains have been divided out. The result broadcasts to the data's shape.
        """

    def excess(self, mean: Average, axes: Axes, latitude: float) -> Real | float:
        """Return a factor on σ² of the group averages, for the noise of the relative gains."""
        return 1.0


def _independent_samples(visibilities: Visibilities) -> Real:
    axes = visibilities.axes
    return 2 * np.outer(axes.durations, axes.widths)[..., None]


def filled_autocorrelations(autos: Real) -> Real:
    """Fill the zeros in (time, frequency, antenna) from other times, other antennas, or NaN."""
    for axis in (0, 2):
        mean = divide_or_zero(autos.sum(axis, keepdims=True), (autos > 0).sum(axis, keepdims=True))
        autos = np.where(autos > 0, autos, mean)
    return np.where(autos > 0, autos, np.nan)


@attrs.frozen(kw_only=True)
class AutocorrelationNoise(Noise):
    """σ² = V_pp V_qq / (2 Δν τ).

    An antenna without an autocorrelation takes the mean of the others, and an integration
    without any takes the mean over time.
    """

    def variance(self, visibilities: Visibilities) -> Real:
        first, second = visibilities.antennas.index(visibilities.pairs).T
        autos = np.zeros((*visibilities.axes.shape, len(visibilities.antennas.numbers)))
        measured = np.where(visibilities.nsamples > 0, np.abs(visibilities.data), 0)
        autos[..., first[first == second]] = measured[..., first == second]
        filled = filled_autocorrelations(autos)
        return filled[..., first] * filled[..., second] / _independent_samples(visibilities)


@attrs.frozen(kw_only=True)
class RadiometerNoise(Noise):
    """σ = amplitude × 2 k T_sys / (area √(2 Δν τ)).

    Attributes:
        system_temperature: T_sys.
        area: The effective area of one antenna.
        amplitude: Roughly the data's units per Jy.
    """

    system_temperature: float = fields.quantity("K", default=200.0, within=(1e-9, 1e9))
    area: float = fields.quantity("m2", default=150.0, within=(1e-3, 1e6))
    amplitude: float = fields.quantity(default=1.0, within=(1e-15, 1e15))

    @property
    def system_flux(self) -> float:
        """The autocorrelation that this system temperature gives, in the data's units."""
        return self.amplitude * 2e26 * BOLTZMANN * self.system_temperature / self.area

    def variance(self, visibilities: Visibilities) -> Real:
        return self.system_flux**2 / _independent_samples(visibilities)


def difference_variance(
    values: Complex,
    counts: Real,
    axes: Axes,
    baselines: Real,
    latitude: float,
    lowest_order: int,
    highest_order: int = _HIGHEST_ORDER,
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


@attrs.frozen(kw_only=True)
class TimeDifferenceNoise(Noise):
    """One σ a channel, from differences between neighbouring integrations."""

    def variance(self, visibilities: Visibilities) -> Real:
        antennas, cross = visibilities.antennas, np.not_equal(*visibilities.pairs.T)
        variance, _ = difference_variance(
            visibilities.data[..., cross],
            visibilities.nsamples[..., cross],
            visibilities.axes,
            antennas.baselines(visibilities.pairs[cross]),
            antennas.site.latitude,
            1,
        )
        return variance[None, :, None]


@attrs.frozen(kw_only=True)
class AutomaticNoise(Noise):
    """Autocorrelations in the channels that have them, and time differences in the others.

    If time differences contradict the autocorrelations outright, they set the level.

    Relative gains that were solved for each integration are noisy themselves, and in a small array
    add a third to σ² of the group averages. Time differences measure that excess.
    """

    def excess(self, mean: Average, axes: Axes, latitude: float) -> Real | float:
        ratios, counts = difference_variance(
            mean.values, mean.weights, axes, mean.baselines, latitude, _HIGHEST_ORDER
        )
        if not counts.any():
            return 1.0
        # Overlapping differences of fourth order are worth about 0.4 independent ones each.
        chance = 4 / np.sqrt(0.4 * np.maximum(counts, 1))
        outlying = ratios > max(np.nanmedian(ratios), 1) * (1 + chance)
        usual = (counts > 0) & ~outlying
        common = np.average(ratios[usual], weights=counts[usual])
        if common > _MOST_GAIN_NOISE:
            return 1.0
        return np.where(outlying, ratios, max(common, 1))[:, None]

    def variance(self, visibilities: Visibilities) -> Real:
        variance = AutocorrelationNoise().variance(visibilities)
        if np.isnan(variance[visibilities.nsamples > 0]).any():
            differences = TimeDifferenceNoise().variance(visibilities)
            return np.where(np.isnan(variance), differences, variance)
        return variance


def understatement(visibilities: Visibilities, weights: Real, kept: Integer) -> float:
    """Return the factor on σ² that time differences demand, or 1 if they do not clearly.

    `weights` are 1/σ² of the pairs that `kept` indexes. Only the shortest pairs are used, whose
    sky changes most slowly, and two orders of difference must agree that they see noise.
    """
    antennas, axes = visibilities.antennas, visibilities.axes
    baselines = antennas.baselines(visibilities.pairs[kept])
    lengths = np.where(weights.any(axis=(0, 1)), np.hypot(*baselines[:, :2].T), np.inf)
    short = np.argsort(lengths, kind="stable")[: np.clip(len(kept) // 4, 3, _MOST_PAIRS)]
    arguments = visibilities.data[..., kept[short]], weights[..., short], axes, baselines[short]
    highest = min(_HIGHEST_ORDER, len(axes.times) - 1)
    levels = []
    for order in (highest, highest - 1) if highest > 1 else ():
        ratios, counts = difference_variance(*arguments, antennas.site.latitude, order, order)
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


NOISE_MODELS = {
    "automatic": AutomaticNoise,
    "autocorrelations": AutocorrelationNoise,
    "radiometer": RadiometerNoise,
    "time_differences": TimeDifferenceNoise,
}
