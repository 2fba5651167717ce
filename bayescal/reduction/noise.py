"""The thermal noise of the data. σ is that of the real part, and of the imaginary part."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import (
    BOLTZMANN,
    Axes,
    Integer,
    Real,
    Visibilities,
    divide_or_zero,
)
from bayescal.core.errors import InputError
from bayescal.reduction.time_differences import (
    HIGHEST_ORDER,
    Weighted,
    difference_sums,
    difference_variance,
    understatement,
)

# A larger excess is not the noise of the gains, which is a third in the smallest arrays. It is
# left for χ² to show.
_MOST_GAIN_NOISE = 2.0
# Overlapping differences of fourth order are worth about this many independent ones each.
_INDEPENDENT = 0.4
# With fewer baselines, as redundant averages have, an antenna's noise is not told from theirs.
_FEWEST_BASELINES = 3
# Each round at least halves the error of the antennas' levels.
_ROUNDS = 30


class Noise(ABC):
    """A way to tell the thermal noise. A subclass need only write `variance`.

    The other methods may correct it from the data. Their `latitude` is in rad.
    """

    @abstractmethod
    def variance(self, visibilities: Visibilities) -> Real:
        """Return σ² for `nsamples` = 1, in the data's units, NaN where it cannot be told.

        The relative gains have been divided out. The result broadcasts to the data's shape.
        """

    def checked_variance(self, visibilities: Visibilities) -> Real:
        """Return `variance` in the data's shape, having checked that it fits and is positive."""
        variance, name = np.asarray(self.variance(visibilities)), type(self).__name__
        if np.iscomplexobj(variance) or (variance < 0).any():
            raise InputError(f"{name}.variance must be real, and not negative.")
        try:
            return np.broadcast_to(variance, visibilities.data.shape)
        except ValueError:
            raise InputError(
                f"{name}.variance gave shape {variance.shape}; expected one that broadcasts to "
                f"(time, frequency, pair) = {visibilities.data.shape}."
            ) from None

    def holds_for_averages(self, *, autocorrelations: bool) -> bool:
        """Tell whether `variance` stays right if data are averaged in time before it sees them."""
        return False

    def level(self, mean: Weighted, axes: Axes, latitude: float) -> float:
        """Return a factor on all σ², if the data contradict `variance` outright."""
        return 1.0

    def excess(self, mean: Weighted, axes: Axes, latitude: float) -> Real | float:
        """Return a factor on σ² of group averages, shape (frequency, 1), for their gains' noise."""
        return 1.0


@attrs.frozen(kw_only=True)
class AutocorrelationNoise(Noise):
    """σ² = V_pp V_qq / (2 Δν τ).

    An antenna without an autocorrelation takes the mean of the others, and an integration
    without any takes the mean over time.
    """

    def holds_for_averages(self, *, autocorrelations: bool) -> bool:
        return True

    def variance(self, visibilities: Visibilities) -> Real:
        return visibilities.radiometer_variance()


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

    def holds_for_averages(self, *, autocorrelations: bool) -> bool:
        return True

    def variance(self, visibilities: Visibilities) -> Real:
        return self.system_flux**2 / (2 * visibilities.axes.bandwidth_times[..., None])


@attrs.frozen(kw_only=True)
class TimeDifferenceNoise(Noise):
    """σ² = s(ν) a_p a_q, from differences between neighbouring integrations.

    Each antenna has a level a of its own, as far as the data show that the antennas differ.
    """

    def variance(self, visibilities: Visibilities) -> Real:
        antennas, cross = visibilities.antennas, np.not_equal(*visibilities.pairs.T)
        paths, ends = visibilities.phase_paths, antennas.index(visibilities.pairs)
        data = Weighted(
            visibilities.data[..., cross],
            visibilities.nsamples[..., cross],
            antennas.baselines(visibilities.pairs[cross]),
            None if paths is None else paths[:, cross],
        )
        totals, counts = difference_sums(data, visibilities.axes, antennas.site.latitude, 1)
        levels = _antenna_levels(totals, counts, ends[cross], len(antennas.numbers))[ends].prod(1)
        spectrum = divide_or_zero((totals / levels[cross]).sum(axis=1), counts.sum(axis=1))
        return np.outer(np.where(spectrum > 0, spectrum, np.nan), levels)[None]


def _antenna_levels(totals: Real, counts: Real, ends: Integer, count: int) -> Real:
    """Fit totals / counts = s(ν) a_p a_q for a, and shrink ln a by its share of chance."""

    def by_antenna(values: Real) -> Real:
        return np.bincount(ends.ravel(), np.repeat(values, 2), count).astype(float)

    levels, samples = np.ones(count), by_antenna(counts.sum(axis=0))
    partners = by_antenna(counts.any(axis=0).astype(float))
    known = (partners >= _FEWEST_BASELINES) & (by_antenna(totals.sum(axis=0)) > 0)
    if 2 * known.sum() <= np.count_nonzero(partners):
        return levels
    for _ in range(_ROUNDS):
        scaled = totals / levels[ends].prod(axis=1)
        spectrum = divide_or_zero(scaled.sum(axis=1), counts.sum(axis=1))
        excess = by_antenna(divide_or_zero(scaled, spectrum[:, None]).sum(axis=0))
        levels[known] *= np.sqrt(excess[known] / samples[known])
    logs, chance = np.log(levels[known]), 1 / (_INDEPENDENT * samples[known])
    spread = max(logs.var() - chance.mean(), 0)
    levels[known] = np.exp((logs - logs.mean()) * spread / (spread + chance))
    return levels


@attrs.frozen(kw_only=True)
class AutomaticNoise(Noise):
    """Autocorrelations in the channels that have them, and time differences in the others.

    If time differences contradict the autocorrelations outright, they set the level.

    Relative gains that were solved for each integration are noisy themselves, and in a small array
    add a third to σ² of the group averages. Time differences measure that excess.
    """

    def holds_for_averages(self, *, autocorrelations: bool) -> bool:
        return autocorrelations

    def level(self, mean: Weighted, axes: Axes, latitude: float) -> float:
        return understatement(mean, axes, latitude)

    def excess(self, mean: Weighted, axes: Axes, latitude: float) -> Real | float:
        ratios, counts = difference_variance(mean, axes, latitude, HIGHEST_ORDER)
        if not counts.any():
            return 1.0
        chance = 4 / np.sqrt(_INDEPENDENT * np.maximum(counts, 1))
        outlying = ratios > max(np.nanmedian(ratios), 1) * (1 + chance)
        usual = (counts > 0) & ~outlying
        common = np.average(ratios[usual], weights=counts[usual])
        if common > _MOST_GAIN_NOISE:
            return 1.0
        return np.where(outlying, ratios, max(common, 1))[:, None]

    def variance(self, visibilities: Visibilities) -> Real:
        variance = AutocorrelationNoise().variance(visibilities)
        if (np.isnan(variance) & (visibilities.nsamples > 0)).any():
            differences = TimeDifferenceNoise().variance(visibilities)
            return np.where(np.isnan(variance), differences, variance)
        return variance
