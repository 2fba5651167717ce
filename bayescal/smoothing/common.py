"""Measurements of many feeds along one axis, and what they have in common.

The sky's spectrum and interference are in every autocorrelation, and the errors of the absolute
calibration are in every gain. So each feed is fitted less the common part, which is then fitted as
one more feed.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Boolean, Integer, Real, divide_or_zero
from bayescal.smoothing.batches import selected
from bayescal.smoothing.linear import AMPLITUDE, AUTO, PHASE
from bayescal.smoothing.noise import LEAST_VARIANCE
from bayescal.smoothing.rows import Gaps, any_of, blurred, quantile_of, variance_of

# A feed that is no reference has this weight, which counts only where no reference has data.
_STAND_IN = 1e-12
# A feed has less weight if it departs from the mean with this many times the median power.
_UNLIKE = 4.0


@attrs.frozen(kw_only=True, eq=False)
class Measured:
    """Arrays of shape (feed, measurement, point). `linear` gives the order of the measurements.

    Attributes:
        values: Zero where there is no datum.
        relative: Their variances, but for a level. Infinity means no datum.
        floors: Their variances are at least these.
    """

    values: Real
    relative: Real
    floors: Real

    @classmethod
    def of(cls, values: Real, variances: Real) -> "Measured":
        """Take some values whose variances are at least those given."""
        return cls(
            values=values, relative=variances, floors=np.where(np.isinf(variances), 0, variances)
        )

    @cached_property
    def seen(self) -> Boolean:
        """Marks the data."""
        return np.isfinite(self.relative)


@attrs.define(kw_only=True, eq=False)
class Common:
    """What some reference feeds share. Those are the feeds with autocorrelations, if any have them.

    Attributes:
        measured: All feeds.
        shares: Shape (feed,): each one's part in the mean.
        values: Shape (measurement, point).
    """

    measured: Measured
    shares: Real
    values: Real

    @classmethod
    def of(cls, measured: Measured) -> "Common":
        """Take the mean. Where a feed has no datum, a smooth course of its own stands in."""
        seen, with_autos = measured.seen, measured.seen[:, AUTO].any(axis=1)
        shares = seen[:, AMPLITUDE].mean(axis=1) * np.where(
            with_autos | ~with_autos.any(), 1, _STAND_IN
        )
        found = cls(
            measured=measured, shares=shares / shares.sum(), values=np.zeros(seen.shape[1:])
        )
        gaps = Gaps.of(seen)
        for round_ in range(8):
            if round_ in (2, 4):
                found.shares = shares * found._likeness()
                found.shares /= found.shares.sum()
            rest = measured.values - found.values
            filled = gaps.filled(rest) * seen.any(axis=2, keepdims=True)
            smooth = blurred(filled, 2.0) if round_ else filled.mean(axis=2, keepdims=True)
            found.absorb(rest - smooth, 1.0, np.tensordot(found.shares, smooth, 1))
        return found

    @property
    def references(self) -> Integer:
        """Indexes the feeds that have a part in the mean."""
        return np.flatnonzero(self.shares > np.sqrt(_STAND_IN) * self.shares.max())

    def among(self, feeds: Integer) -> "Common":
        """Return a copy that only some feeds refine."""
        shares = self.shares[feeds] / self.shares[feeds].sum()
        return Common(measured=selected(self.measured, feeds), shares=shares, values=self.values)

    def _likeness(self) -> Real:
        """Return 1 for each feed, and less for one that is so odd as to spoil the mean."""
        seen = self.measured.seen
        powers = variance_of(self.measured.values - self.values, seen) + LEAST_VARIANCE
        likeness = _UNLIKE * quantile_of(powers.T, any_of(seen).T) / powers
        return np.where(any_of(seen), likeness, 1).clip(1e-3, 1).min(axis=1)

    @property
    def lone(self) -> Boolean:
        """Marks a feed that is the only reference. Nothing is left of it to fit."""
        return self.shares > 1 - 1e-6

    def _weights(self, trust: Real | float = 1.0) -> Real:
        weights = self.shares[:, None, None] * self.measured.seen * trust
        return weights * divide_or_zero(1.0, weights.sum(axis=0))

    def absorb(self, residuals: Real, trust: Real | float, shift: Real) -> Real:
        """Add the feeds' mean residual, which is returned, and a shift that their models lose.

        `trust` lowers the weight of outliers. Both it and `residuals` have the data's shape.
        """
        lone = self.lone[:, None, None]
        mean = (self._weights(np.where(lone, 1, trust)) * residuals).sum(axis=0)
        self.values = self.values + mean + shift
        return mean

    def own(self) -> Measured:
        """Return the feeds' data, with the floors that they have once `values` are taken out."""
        return attrs.evolve(
            self.measured,
            relative=np.where(self.lone[:, None, None], np.inf, self.measured.relative),
            floors=self.measured.floors * (1 - self._weights()),
        )

    def as_feed(self) -> Measured:
        """Return the common part, less its level. It has no phase, since no baseline shows that."""
        squares, seen = self._weights() ** 2, self.measured.seen.max(axis=0)
        seen[PHASE] = False
        relative = (squares * np.nan_to_num(self.measured.relative, posinf=0)).sum(axis=0)
        return Measured(
            values=((self.values - self.levels[:, None]) * seen)[None],
            relative=np.where(seen, relative, np.inf)[None],
            floors=(squares * self.measured.floors).sum(axis=0)[None],
        )

    @property
    def levels(self) -> Real:
        """The mean of each measurement over the points at which there are amplitudes."""
        seen = self.measured.seen.max(axis=0)
        seen &= seen[AMPLITUDE]
        return divide_or_zero((self.values * seen).sum(axis=1), seen.sum(axis=1))
