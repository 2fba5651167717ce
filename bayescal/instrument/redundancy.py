"""Redundant groups, and the phases that they leave free."""

from functools import cached_property, lru_cache

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from bayescal.core.data import Antennas, Complex, Integer, Number, Real
from bayescal.instrument.coordinates import fringes

DEFAULT_TOLERANCE = 0.5
"""Baselines whose horizontal parts differ by less than this, in m, are redundant. It lies between
the centimetres to which antennas are placed and the metres between groups."""

# No row of a square or hexagonal grid is perpendicular to this, so a group's sign is stable.
_POSITIVE = np.array([0.0713, 1.0])


@attrs.frozen(kw_only=True, eq=False)
class Groups:
    """Baselines sorted into redundant groups, the shortest group first.

    Attributes:
        index: Shape (baseline,): the group of each.
        signs: Shape (baseline,): −1 where the baseline is the reverse of its group.
    """

    index: Integer
    signs: Real

    @classmethod
    def of(cls, baselines: Real, tolerance: float = DEFAULT_TOLERANCE) -> "Groups":
        """Group baselines of shape (baseline, 3), in m, by their east and north parts."""
        index, signs = cls._sorted(np.asarray(baselines[:, :2], float).tobytes(), tolerance)
        return cls(index=index.copy(), signs=signs.copy())

    @staticmethod
    @lru_cache(maxsize=8)
    def _sorted(places: bytes, tolerance: float) -> tuple[Integer, Real]:
        """Every block of a night asks for the same groups, several times over."""
        flat = np.frombuffer(places).reshape(-1, 2)
        count, both_ways = len(flat), np.r_[flat, -flat]
        tree = KDTree(both_ways)
        index, signs = np.full(count, -1), np.ones(count)
        centres: list[Real] = []
        for seed in range(count):
            if index[seed] >= 0:
                continue
            centre = both_ways[tree.query_ball_point(both_ways[seed], tolerance)].mean(axis=0)
            members = np.array([seed, *tree.query_ball_point(centre, tolerance)])
            members = members[index[members % count] < 0]
            flip = 1 if centre @ _POSITIVE >= 0 else -1
            index[members % count] = len(centres)
            signs[members % count] = np.where(members < count, flip, -flip)
            centres.append(flip * centre)
        east, north = np.reshape(centres, (-1, 2)).T
        order = np.lexsort((east, np.round(np.hypot(east, north) / (4 * tolerance))))
        return np.argsort(order)[index], signs

    def __len__(self) -> int:
        return int(self.index.max(initial=-1)) + 1

    @cached_property
    def sizes(self) -> Integer:
        """The number of baselines in each group."""
        return np.bincount(self.index)

    def total(self, values: NDArray[Number]) -> NDArray[Number]:
        """Sum over each group along the last axis."""
        members = sparse.csr_array(
            (np.ones(len(self.index)), (self.index, np.arange(len(self.index))))
        )
        summed = members @ np.moveaxis(values, -1, 0).reshape(len(self.index), -1)
        return summed.T.reshape(*values.shape[:-1], len(self))

    def vectors(self, baselines: Real) -> Real:
        """Return the mean vector of each group, shape (group, 3)."""
        return (self.total(baselines.T * self.signs) / self.sizes).T

    def align(self, values: Complex, baselines: Real, freqs: Real) -> Complex:
        """Conjugate reversed baselines, and move each to its group's height.

        A baseline that rises by w sees the zenith with a phase 2πνw/c, so members of one group
        only agree once their differences in w are taken out.

        Args:
            values: Shape (time, frequency, baseline).
            baselines: Shape (baseline, 3), in m.
            freqs: Shape (frequency,), in Hz.
        """
        rise = baselines[:, 2] * self.signs - self.vectors(baselines)[self.index, 2]
        oriented = values.astype(complex)
        oriented.imag *= self.signs
        if rise.any():
            oriented *= fringes(-rise, freqs).T
        return oriented


@attrs.frozen(kw_only=True, eq=False)
class SharedVisibilities:
    """The visibilities of many baselines, as the few series that their groups share.

    Attributes:
        values: Shape (time, frequency, series).
        series: Shape (baseline,), as are the next two: that of each.
        signs: −1 where a baseline is the reverse of its series, and so has its conjugate.
        paths: In m: each then turns by exp(2πi ν path/c), as its height demands.
    """

    values: Complex
    series: Integer
    signs: Real
    paths: Real

    @classmethod
    def of(cls, values: Complex) -> "SharedVisibilities":
        """Give each baseline a series of its own."""
        count = values.shape[2]
        return cls(
            values=values, series=np.arange(count), signs=np.ones(count), paths=np.zeros(count)
        )

    def expanded(self, rows: Integer | slice = slice(None)) -> Complex:
        """Return those of some baselines, shape (time, frequency, baseline), less their `paths`."""
        values = self.values[..., self.series[rows]]
        values.imag *= self.signs[rows]
        return values


def phase_degeneracies(antennas: Antennas, pairs: Integer, tolerance: float) -> int:
    """Count the antenna phase patterns, beyond a common phase, that redundancy cannot see."""
    groups = Groups.of(antennas.baselines(pairs), tolerance)
    used, columns = np.unique(pairs, return_inverse=True)
    rows = np.repeat(np.arange(len(pairs)), 2)
    signs = np.outer(groups.signs, [-1, 1]).ravel()
    differences = sparse.csr_array((signs, (rows, columns.ravel())))
    sums = sparse.csr_array((signs, (groups.index[rows], columns.ravel()))).toarray()
    # The quadratic form of the scatter of phase differences within groups.
    form = (differences.T @ differences).toarray() - sums.T @ (sums / groups.sizes[:, None])
    return len(used) - int((np.linalg.eigvalsh(form) > 1e-7).sum()) - 1
