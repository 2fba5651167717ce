"""The baselines of a fit, sorted by length, with their antennas and their redundant groups."""

from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayescal.core.data import Complex, Inexact, Integer, Number, Real
from bayescal.core.sums import membership
from bayescal.inference.antennas import kernels

# A class of length has enough groups to give each mode's power to 30%, and spans at least this
# ratio of lengths, so that the number of classes grows only as the logarithm of the array's size.
_FEWEST_GROUPS, _LEAST_RATIO = 12, 1.15


@attrs.frozen(kw_only=True, eq=False)
class LengthClass:
    """Baselines of about one length, whose errors are taken to be statistically alike.

    Attributes:
        rows: Their place among all baselines.
        groups: Shape (baseline,): the redundant group of each, ascending from zero.
    """

    rows: slice
    groups: Integer

    @cached_property
    def sizes(self) -> Integer:
        """The number of baselines in each group."""
        return np.bincount(self.groups)

    @cached_property
    def starts(self) -> Integer:
        """Each group's first row, and then the number of rows."""
        return np.r_[0, np.cumsum(self.sizes)]

    @property
    def repeats(self) -> int:
        """The number of baselines beyond the first of each group."""
        return len(self.groups) - len(self.sizes)

    @cached_property
    def _members(self) -> sparse.csr_array:
        return membership(self.groups, len(self.sizes))

    def total(self, values: NDArray[Number]) -> NDArray[Number]:
        """Sum over each group along the first axis."""
        return (self._members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@attrs.frozen(kw_only=True, eq=False)
class Baselines:
    """Pairs of antennas. The members of a group are adjacent, and point the same way.

    Attributes:
        first: Shape (baseline,): the row of antenna p in `positions`.
        second: That of antenna q.
        groups: The same shape: each baseline's group, ascending from zero as the length grows.
        positions: Shape (antenna, 3), in m.
    """

    first: Integer
    second: Integer
    groups: Integer
    positions: Real

    @property
    def vectors(self) -> Real:
        """x_q − x_p, shape (baseline, 3)."""
        return self.positions[self.second] - self.positions[self.first]

    @cached_property
    def classes(self) -> list[LengthClass]:
        """The baselines, cut into classes of length."""
        starts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        lengths, edges = np.hypot(*self.vectors[starts, :2].T), [0]
        for group in range(_FEWEST_GROUPS, len(starts) - _FEWEST_GROUPS + 1):
            enough = group - edges[-1] >= _FEWEST_GROUPS
            if enough and lengths[group] > _LEAST_RATIO * lengths[edges[-1]]:
                edges.append(group)
        return [
            LengthClass(rows=slice(low, high), groups=self.groups[low:high] - self.groups[low])
            for low, high in pairwise([*starts[edges].tolist(), len(self.groups)])
        ]

    @cached_property
    def _ends(self) -> list[sparse.csr_array]:
        return [membership(end, len(self.positions)) for end in (self.first, self.second)]

    def spread(self, logs: NDArray[Number]) -> NDArray[Number]:
        """Return θ_p + θ_q* of each baseline, for θ with the antennas on its first axis."""
        return np.add(logs[self.first], logs[self.second].conj())

    def gather(self, values: NDArray[Number]) -> NDArray[Number]:
        """Sum over each antenna's baselines, conjugated where it is q: the adjoint of `spread`."""
        flat, (as_first, as_second) = values.reshape(len(values), -1), self._ends
        return (as_first @ flat + (as_second @ flat).conj()).reshape(-1, *values.shape[1:])

    def scaled(self, values: Complex, logs: Inexact) -> Complex:
        """Return visibilities times exp(θ_p + θ_q*), for θ of (antenna, time or 1, frequency)."""
        gains, scaled = np.ascontiguousarray(np.exp(logs), values.dtype), np.empty_like(values)
        kernels.scale(values, gains, self.first, self.second, scaled)
        return scaled

    def varied(self, values: Complex, logs: Complex) -> Complex:
        """Return visibilities times θ_p + θ_q*."""
        logs, varied = np.ascontiguousarray(logs, values.dtype), np.empty_like(values)
        kernels.vary(values, logs, self.first, self.second, varied)
        return varied

    def pulled(self, model: Complex, values: Complex, slots: int) -> Complex:
        """Return `gather` of model* × values, summed over time if there is only one slot."""
        sums = np.zeros((len(self.positions), slots, values.shape[2]), values.dtype)
        kernels.pull(model, values, self.first, self.second, sums)
        return sums

    def normal_equations(
        self, pulls: Complex, powers: Real, gains: Complex
    ) -> tuple[Complex, Real]:
        """Return Σ pull × g and Σ power × |g|² over each antenna's partners.

        Their ratio is the antenna's least-squares gain. The arrays have no time axis.
        """
        sums, information = np.zeros(gains.shape, pulls.dtype), np.zeros(gains.shape, powers.dtype)
        gains = np.ascontiguousarray(gains, pulls.dtype)
        kernels.normal_equations(pulls, powers, gains, self.first, self.second, sums, information)
        return sums.astype(complex), information.astype(float)

    def products(self, sizes: Real) -> Real:
        """Return x_p x_q of each baseline, for x with the antennas on its first axis."""
        products = sizes[self.first]
        products *= sizes[self.second]
        return products
