"""Interference that comes and goes, found in cross-correlations whose relative gains are known.

No sky changes faster than a source on the horizon does, however wrong the model is.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from bayescal.core.data import (
    SIDEREAL_RATE,
    Axes,
    Boolean,
    Complex,
    Integer,
    Real,
    Visibilities,
    wavenumber,
)
from bayescal.core.errors import counted, in_megahertz
from bayescal.core.warning import CodedWarning
from bayescal.inference.outliers import SmoothSeries
from bayescal.sky.observation import Observation

# Interference reaches every baseline, and the sky is smoothest in the shortest. So this many serve.
_BASELINES = 16
# Longer series are cut into windows of at most this many integrations, to bound the cost.
_TIMES = 32
# The channels that are searched together, and the least fall of χ² for each degree of freedom.
# What is too faint to show in one channel may show in several.
_SEARCHES = ((1, 2.0), (8, 1.5))
# This share of the sky counts as noise. Relative gains and sources that set leave as much.
_ROUGH = 0.005


@attrs.frozen(kw_only=True, eq=False)
class ShortBaselines:
    """Those in which interference is sought.

    Attributes:
        indices: Among the observation's.
        reach: Their lengths plus the aperture, in m, which bound how fast their sky changes.
        levers: Shape (baseline, direction): their phases for a unit of each slope.
    """

    indices: Integer
    reach: Real
    levers: Real

    @classmethod
    def of(cls, observation: Observation, weights: Real, levers: Real) -> "ShortBaselines":
        """Choose among those that have weights, shape (time, frequency, baseline)."""
        lengths = np.linalg.norm(observation.baselines, axis=1)
        live = np.flatnonzero(weights.any(axis=(0, 1)))
        chosen = live[lengths[live].argsort(kind="stable")[:_BASELINES]]
        aperture = observation.reach - lengths.max()
        return cls(indices=chosen, reach=lengths[chosen] + aperture, levers=levers[chosen])

    def series(
        self, values: Complex, weights: Real, phases: Real, longest: int, least_ratio: float
    ) -> Iterator[tuple[Integer, SmoothSeries]]:
        """Cut values, shape (row, baseline, sample), into windows of the samples that have data.

        `phases` are the most by which the sky's phase can have turned at each sample, in rad/m.
        """
        if len(samples := np.flatnonzero(weights.any(axis=(0, 1)))) < 3:
            return
        for window in np.array_split(samples, -(-len(samples) // longest)):
            value, weight = values[..., window], weights[..., window]
            if not (rough := _ROUGH**2 * np.median(np.abs(value[weight > 0]) ** 2)):
                continue
            weight, turns = weight / (1 + rough * weight), phases[window, None] - phases[window]
            series = SmoothSeries(
                values=np.where(weight > 0, value, 0).astype(complex),
                weights=weight.astype(float),
                correlations=np.sinc(self.reach[:, None, None] * turns / np.pi),
                levers=self.levers,
                least_ratio=least_ratio,
                # A burst may have raised a channel's stated noise, through the differences in time.
                # Several rows share one level, which those that were hit must not pull down.
                least_level=float(rough * weight.max()) if len(value) == 1 else 1.0,
            )
            yield window, series

    def bursts(self, data: Complex, weights: Real, axes: Axes) -> Boolean:
        """Mark the samples, shape (time, frequency), that depart from their channel's course.

        `data` and `weights` have shape (time, frequency, baseline), for all baselines.
        """
        hit, seen = np.zeros(axes.shape, dtype=bool), weights.any(axis=2)
        live = np.flatnonzero(seen.any(axis=0))
        data = data[..., self.indices].transpose(1, 2, 0)
        weights = weights[..., self.indices].transpose(1, 2, 0)
        for width, ratio in _SEARCHES:
            for channels in np.array_split(live, -(-len(live) // width)):
                phases = SIDEREAL_RATE * axes.seconds * wavenumber(axes.freqs[channels[-1]])
                weight = weights[channels] * ~hit.T[channels, None]
                for window, series in self.series(data[channels], weight, phases, _TIMES, ratio):
                    hit[np.ix_(window[series.outliers()], channels)] = True
        return hit & seen


def gains_without(bursts: Boolean, data: Visibilities) -> Complex:
    """Return the relative gains, flagged where the calibrated data would hold interference."""
    unit = np.ones(len(data.antennas.numbers), dtype=complex)
    gains = unit if data.relative_gains is None else data.relative_gains
    return np.where(bursts[..., None], np.nan, gains)


def burst_warning(bursts: Boolean, axes: Axes) -> str:
    """Name the samples, shape (time, frequency), that were flagged."""
    times = axes.times[bursts.any(axis=1)]
    return CodedWarning(
        "interference",
        f"{counted(bursts.sum(), 'sample')} flagged for interference that comes and goes, in "
        f"{len(times)} of the integrations from JD {times[0]:.5f} to {times[-1]:.5f}, at "
        f"{in_megahertz(axes.freqs[bursts.any(axis=0)])}. The gains were fitted without them.",
    )
