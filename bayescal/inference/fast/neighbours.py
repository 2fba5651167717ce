"""Which groups see the same sky, and the covariance between them."""

import numpy as np
from scipy.spatial import KDTree

from bayescal.core.data import Complex, Real
from bayescal.inference.fast.group import SharedSky
from bayescal.sky.envelope_kernel import SHARED, EnvelopeKernel

Neighbour = tuple[int, bool]
"""A group, and whether it is taken reversed."""

# In aperture diameters. A baseline samples the uv plane within one diameter of itself, so two that
# differ by more than two diameters have no sky in common. The other 5% is a margin.
_MAX_SEPARATION = 2.1


def nearest(baselines: Real, aperture: float, most: int, *, earlier: bool) -> list[list[Neighbour]]:
    """List each group's nearest others in the uv plane.

    Baseline −b measures the conjugate of b, so it counts as a neighbour too.

    Args:
        baselines: Shape (group, 3), in m.
        aperture: The diameter of an antenna's aperture, in m.
        most: The largest number of neighbours to list for a group.
        earlier: Whether a group's neighbours must come before it in `baselines`.
    """
    count, flat = len(baselines), baselines[:, :2]
    both_ways = np.r_[flat, -flat]
    found = []
    candidates = KDTree(both_ways).query_ball_point(flat, _MAX_SEPARATION * aperture)
    for group, near in enumerate(candidates):
        distances = np.linalg.norm(both_ways[near] - flat[group], axis=1).round(2)
        chosen: dict[int, bool] = {}
        for _, index in sorted(zip(distances, near, strict=True)):
            other = index % count
            if other < group or (other > group and not earlier):
                chosen.setdefault(other, index >= count)
        found.append(list(chosen.items())[:most])
    return found


class SharedCovariance:
    """The covariance of the groups' shared modes a. Each pair is computed once."""

    def __init__(self, kernel: EnvelopeKernel, powers: Real) -> None:
        self._kernel, self._powers = kernel, powers
        self._skies: dict[int, SharedSky] = {}
        self._pairs: dict[int, dict[Neighbour, Complex]] = {}

    def add(self, group: int, sky: SharedSky) -> None:
        """Take in a group."""
        self._skies[group], self._pairs[group] = sky, {}

    def forget(self, group: int) -> None:
        """Free a group's memory."""
        del self._skies[group], self._pairs[group]

    def sky(self, member: Neighbour) -> SharedSky:
        """Return a group as it is taken."""
        group, reversed_ = member
        return self._skies[group].mirrored() if reversed_ else self._skies[group]

    def _pair(self, first: Neighbour, second: Neighbour) -> Complex:
        if first[0] > second[0]:
            return self._pair(second, first).conj().T
        known, other = self._pairs[first[0]], (second[0], first[1] != second[1])
        if other not in known:
            one, two = self._skies[first[0]], self.sky(other)
            between = self._kernel.between(one.pivots, two.pivots, self._powers, SHARED)
            known[other] = one.response @ between @ two.response.conj().T
        return known[other].conj() if first[1] else known[other]

    def root(self, members: list[Neighbour]) -> Complex:
        """Return the lower Cholesky factor of the covariance of some groups' a, stacked."""
        strengths = [self._skies[group].strengths for group, _ in members]
        edges = np.cumsum([0, *map(len, strengths)])
        joint = np.diag(1 + np.concatenate(strengths)).astype(complex)
        for row, first in enumerate(members):
            for column, second in enumerate(members[:row]):
                rows, columns = (slice(*edges[n : n + 2]) for n in (row, column))
                joint[rows, columns] = self._pair(first, second)
        return np.linalg.cholesky(joint)


def stacked(values: dict[int, Complex], members: list[Neighbour]) -> Complex:
    """Join some groups' rows, conjugating those of the reversed ones."""
    return np.concatenate([values[n].conj() if flip else values[n] for n, flip in members])


def last_uses(neighbours: list[list[Neighbour]]) -> list[list[int]]:
    """List for each group those that no later group needs."""
    last = list(range(len(neighbours)))
    for group, near in enumerate(neighbours):
        for other, _ in near:
            last[other] = max(last[other], group)
    done: list[list[int]] = [[] for _ in neighbours]
    for other, group in enumerate(last):
        done[group].append(other)
    return done
