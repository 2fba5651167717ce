"""How redundancy ties the antennas' gains together, and which phases it leaves free.

Redundant data cannot see a phase θ·n_p, if whole numbers n_p can be given to the antennas so that
n_q − n_p is the same throughout each group. On a plain grid, n counts its steps. A part of the
array that may slide against the rest adds a dimension.

The numbers are found by spreading out from one antenna. A baseline between two placed antennas
places its group, and a placed group places further antennas. When nothing more can be placed, a new
dimension is opened. A group whose members then disagree closes one again.
"""

import attrs
import numpy as np

from bayescal.core.data import Antennas, Boolean, Integer, Real
from bayescal.instrument.redundancy import Groups


@attrs.frozen(kw_only=True, eq=False)
class Links:
    """Baselines, each turned to point along its group.

    Attributes:
        first: Shape (baseline,): the row of the antenna at its start.
        second: That at its end.
        group: Its group.
        vectors: Shape (group, 3), in m.
        antennas: How many rows there are.
    """

    first: Integer
    second: Integer
    group: Integer
    vectors: Real
    antennas: int

    @classmethod
    def of(cls, antennas: Antennas, pairs: Integer, groups: Groups) -> "Links":
        """Turn cross-correlations, shape (pair, 2), along their `groups`."""
        rows = antennas.index(pairs)
        first, second = np.where(groups.signs[:, None] < 0, rows[:, ::-1], rows).T
        return cls(
            first=first,
            second=second,
            group=groups.index,
            vectors=groups.vectors(antennas.baselines(pairs)),
            antennas=len(antennas.numbers),
        )

    def select(self, chosen: Boolean | Integer) -> "Links":
        """Keep some baselines. The antennas and groups keep their numbers."""
        return attrs.evolve(
            self, first=self.first[chosen], second=self.second[chosen], group=self.group[chosen]
        )

    def among(self, antennas: Boolean) -> Boolean:
        """Mark the baselines whose two antennas are marked."""
        return antennas[self.first] & antennas[self.second]

    def sizes(self, live: Boolean) -> Integer:
        """Return for each baseline how many of its group are marked."""
        return np.bincount(self.group[live], minlength=len(self.vectors))[self.group]

    def by_antenna(self, values: Real | Boolean) -> Real:
        """Sum values of shape (baseline,) over each antenna's baselines."""
        ends = np.r_[self.first, self.second]
        return np.bincount(ends, np.r_[values, values], self.antennas).astype(float)


@attrs.frozen(kw_only=True, eq=False)
class Closure:
    """Baselines that disagree with their groups by one step, and so close a dimension.

    Attributes:
        trusted: Shape (baseline,): those that agreed before.
        signs: Shape (baseline,): ±1 for those that are off by the step, else 0.
        steps: Shape (antenna,): the coordinate along the dimension that closes.
    """

    trusted: Boolean
    signs: Integer
    steps: Integer


@attrs.frozen(kw_only=True, eq=False)
class Ties:
    """The part of an array that redundancy can calibrate.

    Attributes:
        tied: Shape (antenna,): those that belong to it.
        used: Shape (baseline,): those that tie them.
        opened: Shape (antenna, opened dimension): the coordinates before any dimension closed.
        change: Square and of determinant ±1. `opened @ change` has the closed dimensions first.
        rounds: The antennas that each round placed. A round that opens a dimension has one.
        seeds: Which rounds those are.
        closures: One for each closed dimension.
        rank: 2 for an array in a plane, and 1 for one along a line.
    """

    tied: Boolean
    used: Boolean
    opened: Integer
    change: Integer
    rounds: tuple[Integer, ...]
    seeds: tuple[bool, ...]
    closures: tuple[Closure, ...]
    rank: int

    @classmethod
    def of(cls, links: Links, live: Boolean) -> "Ties | None":
        """Find the ties among the marked baselines, or None if they calibrate nothing."""
        live = live.copy()
        while (used := live & (links.sizes(live) > 1)).any():
            loose = _loose_amplitudes(links, used)
            if loose.any():
                live &= links.among(~loose)
                continue
            spread = _Spread(links, used)
            change, closures, ambiguous = _close(links, used, spread)
            if ambiguous.any():
                # They fix a phase only up to a fraction of a turn, so the sky must do it.
                live &= ~ambiguous
                continue
            rank = _main_grid_first(links, used, spread.antennas, change, len(closures))
            return cls(
                tied=spread.placed,
                used=used,
                opened=spread.antennas,
                change=change,
                rounds=tuple(spread.rounds),
                seeds=tuple(spread.seeds),
                closures=tuple(closures),
                rank=rank,
            )
        return None

    @property
    def steps(self) -> Integer:
        """n, shape (antenna, degeneracy). The first `rank` count steps within the main grid."""
        return self.opened @ self.change[:, len(self.closures) :]

    @property
    def degeneracies(self) -> int:
        """How many phases are free, beyond the common one."""
        return len(self.change) - len(self.closures)

    def agreeing(self, links: Links) -> Boolean:
        """Mark the baselines between tied antennas that have their group's steps."""
        steps = self.steps
        differences = steps[links.second] - steps[links.first]
        among, of_group = links.among(self.tied), np.zeros((len(links.vectors), steps.shape[1]))
        for rows in (among, self.used):
            of_group[links.group[rows]] = differences[rows]
        return among & (differences == of_group[links.group]).all(axis=1)


class _Spread:
    """Coordinates for the antennas and groups, placed round by round."""

    def __init__(self, links: Links, used: Boolean) -> None:
        self._links = links = links.select(used)
        self.placed = np.zeros(links.antennas, dtype=bool)
        self._known = np.zeros(len(links.vectors), dtype=bool)
        self.antennas: Integer = np.zeros((links.antennas, 0), dtype=int)
        self.groups: Integer = np.zeros((len(links.vectors), 0), dtype=int)
        self.rounds: list[Integer] = []
        self.seeds: list[bool] = []
        sizes = links.sizes(np.ones(len(links.group), dtype=bool))
        self._centrality = links.by_antenna(sizes.astype(float))
        # Large groups go first, and of equal ones the shortest.
        self._merit = sizes - 1e-6 * np.hypot(*links.vectors[links.group, :2].T)
        self._place(np.array([self._centrality.argmax()]), seed=True)
        while ((self._centrality > 0) & ~self.placed).any():
            if not self._follow():
                self._open()

    def _place(self, rows: Integer, *, seed: bool) -> None:
        links = self._links
        self.placed[rows] = True
        self.rounds.append(rows)
        self.seeds.append(seed)
        fresh = links.select(links.among(self.placed) & ~self._known[links.group])
        self.groups[fresh.group] = self.antennas[fresh.second] - self.antennas[fresh.first]
        self._known[fresh.group] = True

    def _frontier(self) -> tuple[Boolean, Integer, Integer, Integer]:
        """Mark the baselines with one end placed. Give each its inner end, outer end and sign."""
        links, forward = self._links, self.placed[self._links.first]
        return (
            forward != self.placed[links.second],
            np.where(forward, links.first, links.second),
            np.where(forward, links.second, links.first),
            np.where(forward, 1, -1),
        )

    def _follow(self) -> bool:
        edge, inner, outer, sign = self._frontier()
        rows = np.flatnonzero(edge & self._known[self._links.group])
        if rows.size:
            along = sign[rows, None] * self.groups[self._links.group[rows]]
            self.antennas[outer[rows]] = self.antennas[inner[rows]] + along
            self._place(np.unique(outer[rows]), seed=False)
        return bool(rows.size)

    def _open(self) -> None:
        edge, inner, outer, _ = self._frontier()
        self.antennas, self.groups = (
            np.pad(each, ((0, 0), (0, 1))) for each in (self.antennas, self.groups)
        )
        if edge.any():
            merit = self._merit + 1e-9 * self._centrality[outer] / self._centrality.max()
            best = np.where(edge, merit, -np.inf).argmax()
            row = outer[best]
            self.antennas[row] = self.antennas[inner[best]]
        else:
            row = (self._centrality * ~self.placed).argmax()
        self.antennas[row, -1] = 1
        self._place(np.array([row]), seed=True)


def _close(links: Links, used: Boolean, spread: _Spread) -> tuple[Integer, list[Closure], Boolean]:
    """Close all dimensions that can be. Also mark the baselines that still disagree."""
    steps, closures = spread.antennas, list[Closure]()
    errors = (steps[links.second] - steps[links.first] - spread.groups[links.group]) * used[:, None]
    change = np.eye(steps.shape[1], dtype=int)
    while True:
        closed = len(closures)
        remaining = (errors @ change)[:, closed:]
        simple = np.gcd.reduce(remaining, axis=1) == 1
        if not simple.any():
            return change, closures, remaining.any(axis=1)
        kinds, counts = np.unique(remaining[simple], axis=0, return_counts=True)
        step = kinds[counts.argmax()]
        change[:, closed:] = change[:, closed:] @ _triangulate(step[None])
        closures.append(
            Closure(
                trusted=used & ~remaining.any(axis=1),
                signs=(remaining == step).all(axis=1).astype(int)
                - (remaining == -step).all(axis=1),
                steps=steps @ change[:, closed],
            )
        )


def _triangulate(vectors: Integer) -> Integer:
    """Return a U of determinant ±1 for which `vectors @ U` is lower triangular.

    This is Euclid's algorithm on the columns. The vectors must be independent.
    """
    stack = np.r_[vectors, np.eye(vectors.shape[1], dtype=int)]
    for row in range(len(vectors)):
        rest = stack[:, row:]
        while rest[row, 1:].any():
            least = np.where(rest[row] != 0, np.abs(rest[row]), np.inf).argmin()
            rest[:, [0, least]] = rest[:, [least, 0]]
            rest[:, 1:] -= np.outer(rest[:, 0], rest[row, 1:] // rest[row, 0])
        rest[:, 0] *= np.sign(rest[row, 0])
    return stack[len(vectors) :]


def _main_grid_first(
    links: Links, used: Boolean, opened: Integer, change: Integer, closed: int
) -> int:
    """Alter `change` so that the largest groups span the first dimensions. Return the rank."""
    steps = opened @ change[:, closed:]
    among = np.flatnonzero(links.among(links.by_antenna(used) > 0))
    rows = among[np.unique(links.group[among], return_index=True)[1]]
    vectors = links.vectors[links.group[rows], :2]
    lengths = np.hypot(*vectors.T)
    order = np.lexsort((lengths, -links.sizes(used)[rows]))
    differences = (steps[links.second[rows]] - steps[links.first[rows]])[order]
    (east, north), vectors = vectors[order[0]] / lengths[order[0]], vectors[order]
    across = np.abs(vectors @ [-north, east]) > 0.1 * lengths.min()
    chosen = differences[:1]
    for candidate in (*differences[across][:1], *differences):
        if len(chosen) == steps.shape[1]:
            break
        if np.linalg.matrix_rank(np.r_[chosen, [candidate]]) > len(chosen):
            chosen = np.r_[chosen, [candidate]]
    change[:, closed:] = change[:, closed:] @ _triangulate(chosen)
    return 1 + int(across.any())


def _loose_amplitudes(links: Links, used: Boolean) -> Boolean:
    """Mark the antennas whose amplitude can change against that of the best-tied one."""
    links = links.select(used)
    counts = np.zeros((len(links.vectors), links.antennas))
    form = np.zeros((links.antennas, links.antennas))
    for ends, others in ((links.first, links.second), (links.second, links.first)):
        np.add.at(counts, (links.group, ends), 1)
        np.add.at(form, (ends, others), 1)
    degree = counts.sum(axis=0)
    # The quadratic form of the scatter of ln|g_p g_q| within groups.
    form += np.diag(degree) - counts.T @ (counts / np.maximum(counts.sum(axis=1) / 2, 1)[:, None])
    strengths, axes = np.linalg.eigh(form)
    free = axes[:, strengths < 1e-7]
    return (degree > 0) & (np.abs(free - free[degree.argmax()]).max(axis=1) > 1e-5)
