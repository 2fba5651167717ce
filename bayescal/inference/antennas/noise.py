"""Thermal noise as a product of levels, and the few samples that do not follow it."""

import attrs
import numpy as np

from bayescal.core.data import Integer, Real
from bayescal.inference.antennas import kernels

# A sample whose variance is up to this many times the product's keeps the product's weight. Even
# if half of all samples did, the gains' errors would grow by only 6%.
_TOLERATED = 2.0


@attrs.frozen(kw_only=True, eq=False)
class SeparableNoise:
    """⟨|n|²⟩ = by_baseline × by_time × by_channel + excess.

    The product can be whitened without spoiling the modes of the missing sky. The excess is
    marginalised as one more unknown for each sample that has any.

    Attributes:
        by_baseline: Shape (baseline,), in Jy².
        by_time: Shape (time,), about 1.
        by_channel: Shape (frequency,), about 1.
        places: Index the flattened samples that have an excess.
        excess: Theirs, in Jy². It is infinite for a flagged sample.
    """

    by_baseline: Real
    by_time: Real
    by_channel: Real
    places: Integer
    excess: Real

    @classmethod
    def of(cls, variances: Real) -> "SeparableNoise":
        """Split variances of shape (baseline, time, frequency), which are infinite if flagged."""
        count, *shape = variances.shape
        logs = np.log(variances).astype(np.float32, copy=False).reshape(count, -1)
        levels = [np.zeros(each) for each in variances.shape]
        for limit in (np.inf, np.log(_TOLERATED), np.log(_TOLERATED)):
            sums, counts = np.zeros((2, *shape))
            common = np.add.outer(*levels[1:]).ravel()
            kernels.take_levels(limit, common, logs, levels[0], sums.ravel(), counts.ravel())
            levels[1] += (step := sums.sum(axis=1) / np.maximum(counts.sum(axis=1), 1))
            levels[2] += (sums.sum(axis=0) - step @ counts) / np.maximum(counts.sum(axis=0), 1)
        logs -= levels[0].astype(np.float32)[:, None]
        limits = np.add.outer(*levels[1:]).ravel() + np.log(_TOLERATED)
        places = np.flatnonzero(~(logs < limits.astype(np.float32)))
        by_baseline, by_time, by_channel = map(np.exp, levels)
        baseline, time, channel = np.unravel_index(places, variances.shape)
        product = by_baseline[baseline] * by_time[time] * by_channel[channel]
        return cls(
            by_baseline=by_baseline,
            by_time=by_time,
            by_channel=by_channel,
            places=places,
            excess=variances.ravel()[places] - product,
        )

    @property
    def whitening(self) -> Real:
        """Shape (time, frequency): the factor that makes each baseline's noise white."""
        return np.outer(self.by_time, self.by_channel) ** -0.5

    def flags_only(self) -> "SeparableNoise":
        """Drop every excess that is finite."""
        flagged = np.isinf(self.excess)
        return attrs.evolve(self, places=self.places[flagged], excess=self.excess[flagged])

    def scaled(self, factor: float) -> "SeparableNoise":
        """Multiply every variance."""
        return attrs.evolve(
            self, by_baseline=self.by_baseline * factor, excess=self.excess * factor
        )
