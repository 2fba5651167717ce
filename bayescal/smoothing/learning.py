"""Fitting many feeds along one axis, while the evidence sets every variance.

Each round finds each feed's posterior, and then moves the variances towards the peak of the
evidence by MacKay's update: the power of some coefficients over the number that the data determine.
"""

from collections.abc import Callable
from typing import TypeVar

import attrs
import numpy as np

from bayescal.core.data import Boolean, Complex, Real, divide_or_zero
from bayescal.smoothing.batches import Mapper, batches, joined
from bayescal.smoothing.common import Common, Measured
from bayescal.smoothing.linear import AMPLITUDE, AUTO, Appraisal, Posteriors
from bayescal.smoothing.noise import OUTLYING, Noise
from bayescal.smoothing.rows import any_of, quantile_of
from bayescal.smoothing.terms import Role, Terms

ODDS = 30.0
"""The Bayes factor that a single mode needs, after it has paid for the choice of its place."""

# A range is raised at once if its power is this many errors too high: a chance of 1 in 740.
_EXCESS = 3.0
# A variance that is not needed falls by this factor in each round.
_FADING = 4.0
# Where nothing else tells them apart, the receiver gets this share of a new ripple's power. It
# gives at most a third of the system temperature.
_RECEIVER_SHARE = 1 / 9
# The search ends when a round changes ln Z by less than this for each feed.
_SETTLED = 0.3
# Far below any noise. It keeps ratios of variances finite.
_LEAST_VARIANCE = 1e-24

_Found = TypeVar("_Found")


@attrs.frozen(kw_only=True, eq=False)
class _Excess:
    """The power that the variances do not yet allow for. Arrays have shape (feed, group).

    Attributes:
        weak: Marks the groups that the data determine by less than half. The rest have no excess.
        power: Twice the slope of ln Z in the variance.
        curvature: Twice its expected curvature.
        shares: The part of Newton's step that is to be taken.
    """

    weak: Boolean
    power: Real
    curvature: Real
    shares: Real

    @classmethod
    def of(cls, found: Appraisal, terms: Terms, determined: Real) -> "_Excess":
        # What is left at every delay alike is noise, whose level has yet to catch up. The quietest
        # quarter of a feed's idle modes shows how far.
        idle = terms.sparse & ~found.exact & (found.information > 0)
        ratios = divide_or_zero(found.pulls, found.information)
        white = np.maximum(quantile_of(ratios, idle, 0.25) / np.log(4 / 3), 1)[:, None]
        weak = determined < terms.counts / 2
        return cls(
            weak=weak,
            power=(found.pulls / white - found.information) * weak,
            curvature=found.information**2 / terms.counts * weak,
            shares=np.where((terms.roles == Role.RECEIVER) & ~found.exact, _RECEIVER_SHARE, 1),
        )


@attrs.frozen(kw_only=True, eq=False)
class Estimates:
    """The posterior of some gains along one axis.

    Attributes:
        values: Shape (feed, point): ln g.
        variances: Shape (feed, 2, point): of its real and its imaginary part.
        log_evidence: Of all the feeds.
    """

    values: Complex
    variances: Real
    log_evidence: float


class Learner:
    """The state of the search.

    Args:
        terms: The model.
        measured: The feeds' data.
        mapper: Runs the feeds.
        common: What is taken out of all of them, if anything is. The search refines it.

    Attributes:
        typical: Shape (range,): the variances about which the feeds' own ones lie.
        variances: Shape (feed, group).
        allowed: The same shape: False takes a group out of the model.
        determined: The same shape: how many of a group's coefficients the data determine.
        mean: Shape (feed, coefficient): the latest posterior mean.
    """

    def __init__(
        self, terms: Terms, measured: Measured, mapper: Mapper, common: Common | None = None
    ) -> None:
        self.terms, self._measured, self._mapper, self._common = terms, measured, mapper, common
        self.noise = Noise.of(self._values, measured.relative, measured.floors)
        self.typical = terms.start.clip(*terms.limits)
        self.variances = np.tile(self.typical[terms.ranges], (len(measured.values), 1))
        self.allowed = np.ones(self.variances.shape, dtype=bool)
        self.determined = np.zeros(self.variances.shape)
        self.mean: Real = np.zeros((len(measured.values), len(terms.groups)))

    @property
    def _values(self) -> Real:
        return self._measured.values - (0 if self._common is None else self._common.values)

    def _each(
        self, describe: Callable[[slice, Posteriors], _Found], terms: Terms, allowed: Boolean
    ) -> _Found:
        values, weights, variances = self._values, self.noise.weights, self.variances * allowed

        def solved(feeds: slice) -> _Found:
            prior = variances[feeds].take(terms.groups, axis=1)
            return describe(feeds, Posteriors(terms.design, prior, values[feeds], weights[feeds]))

        size = max(len(terms.groups), values[0].size)
        return joined(self._mapper(solved, batches(len(values), size)))

    def evidences(self, terms: Terms, allowed: Boolean) -> Real:
        """Return each feed's ln Z at the present variances, in a model that is a little changed."""
        return self._each(lambda _, posteriors: posteriors.log_evidence(), terms, allowed)

    def run(self, most_rounds: int, *, ripples_pending: bool = False) -> None:
        """Go on until the evidence has settled. Ripples that are pending do not count as noise."""
        before = -np.inf
        for _ in range(most_rounds):
            found = self._each(self._appraised, self.terms, self.allowed)
            self.mean, residuals, weights = found.mean, found.residuals, self.noise.weights
            if self._common is not None:
                trust = divide_or_zero(weights, 1 / self.noise.usual)
                shift = self._recentred(self._common.shares)
                residuals = residuals - self._common.absorb(residuals, trust, shift)
            self.noise.learn(residuals, found.spreads, weights)
            if ripples_pending:
                self.noise.lower(residuals)
            jumped, log_evidence = self._update(found), found.log_evidence.sum()
            if abs(log_evidence - before) < _SETTLED * len(self.mean) and not jumped:
                return
            before = log_evidence

    def restore(self, groups: Boolean, variances: Real) -> None:
        """Raise some groups to earlier variances, shape (feed, group), and their ranges too."""
        self.variances = np.maximum(self.variances, variances * groups)
        ranges = self.terms.by_range(groups[None]) > 0
        self.typical = np.maximum(self.typical, ranges * self.terms.start.clip(*self.terms.limits))

    def _appraised(self, feeds: slice, posteriors: Posteriors) -> Appraisal:
        """Return an appraisal by group, in which pulls are squared and summed as information is."""
        found, by_group, allowed = posteriors.appraisal(), self.terms.by_group, self.allowed[feeds]
        return attrs.evolve(
            found,
            pulls=by_group(found.pulls**2) * allowed,
            information=by_group(found.information) * allowed,
            active=by_group(found.active) > 0,
            exact=by_group(found.exact) > 0,
        )

    def _recentred(self, shares: Real) -> Real:
        """Take out of the feeds what makes them all likelier, and return it as measurements.

        The plain mean of the feeds would leave a ghost of each one's reflection in all the others.
        """
        by_group = shares[:, None] / np.maximum(self.variances * self.allowed, _LEAST_VARIANCE)
        precisions = by_group.take(self.terms.groups, axis=1)
        shift = (precisions * self.mean).sum(axis=0) / precisions.sum(axis=0)
        self.mean = self.mean - shift
        return self.terms.design.values(shift[None])[0]

    def _update(self, found: Appraisal) -> bool:
        """Move the variances, and tell whether any had to jump.

        MacKay's update is slow from far below. So where the data clearly hold more power than a
        variance allows, it jumps there by Newton's step.
        """
        terms, old = self.terms, self.variances
        self.determined = old * found.information
        excess = _Excess.of(found, terms, self.determined)
        typical, raised = self._new_typical(found, excess)
        stiffness = np.minimum(terms.stiffness, 1e12)
        sizes = old**2 * found.pulls + stiffness * typical[terms.ranges]
        new = sizes / (self.determined + stiffness)
        least = least_power(found.residuals.shape[2]) - 1
        born = terms.sparse & (excess.power > least * found.information)
        new = np.maximum(new, born * excess.shares * divide_or_zero(excess.power, excess.curvature))
        jumped = (born & (new > 2 * old)).any() or (raised & (typical > 2 * self.typical)).any()
        self.typical, self.variances = typical, np.maximum(new, _LEAST_VARIANCE)
        return bool(jumped)

    def _new_typical(self, found: Appraisal, excess: _Excess) -> tuple[Real, Boolean]:
        """Return each range's variance, and mark those that are clearly too low."""
        terms, old, autos = self.terms, self.variances, self._measured.seen[:, AUTO].any()
        # Neighbouring waves overlap, which doubles both the step and the variance of the excess.
        curvature = 2 * terms.by_range(excess.curvature)
        raised = terms.by_range(excess.power) > _EXCESS * np.sqrt(2 * curvature)
        # What is counted with the noise fades. Without autocorrelations, so does an error from the
        # sky that is within one error of zero, for only its start would hold it up.
        unneeded = terms.by_range(excess.power + old * excess.curvature) < np.sqrt(2 * curvature)
        unneeded &= terms.falling & (terms.by_range(~excess.weak) == 0) & (not autos)
        fading = np.where(found.active, unneeded[terms.ranges], ~raised[terms.ranges])
        pulls = np.where(found.active, found.pulls, excess.power + found.information)
        total = terms.by_range(found.information)
        typical = divide_or_zero(terms.by_range(old * pulls / np.where(fading, _FADING, 1)), total)
        # A few strong modes are born by themselves, and must not raise the rest.
        usual = np.minimum(excess.power, _EXCESS**2 * found.information) * excess.shares
        typical = np.maximum(typical, raised * divide_or_zero(terms.by_range(usual), curvature))
        typical = np.where(total > 0, typical, self.typical).clip(*terms.limits)
        # The sky's errors fall with delay. Autocorrelations show the fast ones well, and those hold
        # the slow ones up. Without them, a fast ripple with no slower ones is no such error.
        sky = typical[terms.falling]
        typical[terms.falling] = (
            np.maximum.accumulate(sky[::-1])[::-1]
            if autos
            else np.minimum(sky, _FADING * np.minimum.accumulate(sky))
        )
        return typical, raised

    def _penalty(self) -> float:
        """Return what ln Z loses when the learned variances are integrated out, not just chosen.

        This is Laplace's approximation in their logarithms. Each outlier pays for its rarity.
        """
        terms = self.terms
        curvatures = self.determined**2 / terms.counts / 2
        own = np.isfinite(terms.stiffness) & self.allowed
        stiffness = np.where(np.isfinite(terms.stiffness), terms.stiffness, 1) / 2
        ratios = self.typical[terms.ranges] / self.variances
        by_group = stiffness * (ratios - np.log(ratios) - 1) + np.log1p(curvatures / stiffness) / 2
        widths = np.log(terms.limits[1] / terms.limits[0]) ** 2 / (2 * np.pi)
        by_range = np.log1p(widths * terms.by_range(curvatures)) / 2
        outliers = np.count_nonzero(self.noise.excess) * OUTLYING**2 / 2
        return float(by_group[own].sum() + by_range.sum() + outliers)

    def estimates(self, *, centred: bool = False) -> Estimates:
        """Return the gains. If `centred`, each is less its mean over the points that it has."""
        seen = self._measured.seen[:, AMPLITUDE]
        found = self._each(
            lambda feeds, posteriors: posteriors.gains(seen[feeds] if centred else None),
            self.terms,
            self.allowed,
        )
        self.mean, known = found.mean, any_of(seen)
        return Estimates(
            values=(found.parts[:, 0] + 1j * found.parts[:, 1]) * known[:, None],
            variances=found.variances * known[:, None, None],
            log_evidence=float(found.log_evidence[known].sum()) - self._penalty(),
        )

    def part(self, groups: Boolean) -> Real:
        """Return what some groups add to the measurements, shape (feed, measurement, point)."""
        return self.terms.design.values(self.mean * groups[self.terms.groups])


def log_bayes_factor(power: Real, places: int) -> Real:
    """Return that of one complex mode, at the best of some places, against there being none.

    `power` is over what noise alone would give on average. The mode's variance is the likeliest.
    """
    power = np.maximum(power, 1)
    return power - 1 - np.log(power * places)


def least_power(places: int) -> float:
    """Return the power at which `log_bayes_factor` reaches `ODDS`."""
    level = 1 + np.log(ODDS * places)
    return float(level + np.log(level + np.log(level)))
