"""A problem's data as the fit needs them: sorted by length, and following the phase centre."""

from functools import cached_property

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from bayescal.calibration.problem import GainProblem
from bayescal.core.data import Boolean, Complex, Integer, Number, Real, divide_or_zero
from bayescal.core.errors import NoDataError
from bayescal.inference.antennas.baselines import Baselines
from bayescal.instrument.coordinates import drifting_zenith, fringes
from bayescal.instrument.redundancy import Groups

# Above this many samples, single precision halves the time and the memory.
_LARGE = 100_000
# It holds the squares of data within this factor of 1, and their sums.
_WIDEST_RANGE = 1e10


@attrs.frozen(kw_only=True, eq=False)
class AntennaBlock:
    """The times, channels, antennas and pairs that have data.

    Arrays of visibilities have shape (baseline, time, frequency).

    Attributes:
        problem: The whole.
        times: Index its integrations.
        channels: Index its channels.
        antennas: Index its antennas.
        pairs: Index its pairs.
        reversed: Marks the pairs that are conjugated, to point the way of their group.
        baselines: The pairs as they then are.
        paths: Shape (baseline, time): b·ŝ in m towards the point whose fringes are stopped.
        data: In their own units.
        known: The known sky in Jy, interpolated where it is absent.
        weights: 1/⟨|n|²⟩, or zero if flagged.
    """

    problem: GainProblem
    times: Integer
    channels: Integer
    antennas: Integer
    pairs: Integer
    reversed: Boolean
    baselines: Baselines
    paths: Real
    data: Complex
    known: Complex
    weights: Real

    @classmethod
    def of(cls, problem: GainProblem, usable: Boolean) -> "AntennaBlock":
        """Take the `usable` antennas that baselines join to the most others."""
        (first, second), observation = problem.ends, problem.observation
        present = problem.weights.transpose(2, 0, 1) > 0
        live = present.any(axis=(1, 2)) & usable[first] & usable[second]
        links = csr_array((np.ones(live.sum()), (first[live], second[live])), (len(usable),) * 2)
        labels = csgraph.connected_components(links, directed=False)[1]
        joined = labels == np.bincount(labels).argmax()
        pairs, antennas = np.flatnonzero(live & joined[first]), np.flatnonzero(joined)
        if len(antennas) < 3 or len(pairs) < len(antennas):
            raise NoDataError(
                f"Too few baselines have {problem.visibilities.pol} data and a known sky: "
                f"{len(pairs)}, among {len(antennas)} antennas. Fitting each antenna takes three "
                "antennas or more, and as many baselines."
            )
        groups = Groups.of(observation.baselines[pairs], problem.settings.spec.tolerance)
        lengths = np.hypot(*groups.vectors(observation.baselines[pairs])[:, :2].T)
        ranks = np.argsort(np.argsort(lengths, kind="stable"))[groups.index]
        order = np.argsort(ranks, kind="stable")
        pairs, signs = pairs[order], groups.signs[order]
        ends = np.searchsorted(antennas, [first[pairs], second[pairs]])
        ends = np.where(signs < 0, ends[::-1], ends)
        seen = np.asarray(present[pairs].any(axis=0))
        times, paths = np.flatnonzero(seen.any(axis=1)), observation.phase_paths
        if paths is None:
            zenith = drifting_zenith(observation.axes.seconds, observation.site.latitude)
            paths = zenith @ observation.baselines.T
        nothing = np.zeros(0, _precision(problem.data))
        empty = cls(
            problem=problem,
            times=times,
            channels=np.flatnonzero(seen.any(axis=0)),
            antennas=antennas,
            pairs=pairs,
            reversed=signs < 0,
            baselines=Baselines(
                first=ends[0],
                second=ends[1],
                groups=ranks[order],
                positions=problem.visibilities.antennas.positions[antennas],
            ),
            paths=(paths[np.ix_(times, pairs)] * signs).T,
            data=nothing,
            known=nothing,
            weights=nothing.real,
        )
        known = empty.visibilities(problem.known)
        return attrs.evolve(
            empty,
            data=empty.visibilities(problem.data),
            known=bridged(known, known != 0),
            weights=(empty._selected(problem.weights) / 2).astype(known.real.dtype),
        )

    def as_one(self) -> "AntennaBlock":
        """Average the data and the known sky alike over all times. Only a fit can use that."""
        weights = self.weights.sum(axis=1, keepdims=True)
        shares = divide_or_zero(self.weights, weights)
        data, known = (
            (shares * each).sum(axis=1, keepdims=True) for each in (self.data, self.known)
        )
        if not weights.all():
            known = np.where(weights > 0, known, self.known.mean(axis=1, keepdims=True))
        return attrs.evolve(self, times=self.times[:1], data=data, known=known, weights=weights)

    @property
    def seconds(self) -> Real:
        """The times that have data."""
        return self.problem.observation.axes.seconds[self.times]

    @property
    def freqs(self) -> Real:
        """The channels that have data, in Hz."""
        return self.problem.observation.axes.freqs[self.channels]

    def stopping(self, rows: slice | Integer | int = slice(None)) -> Complex:
        """Return the factors that stop the fringes of some baselines."""
        return fringes(-self.paths[rows], self.freqs, self.data.dtype.type)

    @cached_property
    def _stopping(self) -> Complex:
        return self.stopping()

    def _selected(self, values: NDArray[Number]) -> NDArray[Number]:
        chosen = values.transpose(2, 0, 1)[self.pairs]
        for axis, kept in enumerate((self.times, self.channels), 1):
            chosen = chosen if len(kept) == chosen.shape[axis] else chosen.take(kept, axis)
        return chosen

    def visibilities(self, values: Complex) -> Complex:
        """Bring some of the problem's shape, (time, frequency, pair), into this block's form."""
        chosen = np.ascontiguousarray(self._selected(values), self.data.dtype)
        np.conjugate(chosen, out=chosen, where=self.reversed[:, None, None])
        chosen *= self._stopping
        return chosen

    def calibrated(self, logs: Complex) -> tuple[Complex, Real]:
        """Divide the data by gains of some ln g. Return them and their weights."""
        weights = self.baselines.products(np.exp(2 * logs.real).astype(self.weights.dtype))
        return self.baselines.scaled(self.data, -logs), self.weights * weights

    def rows_of(self, pairs: Integer) -> Integer:
        """Return the rows of some of the problem's pairs, or −1 for those that are left out."""
        rows = np.full(len(self.problem.ends[0]), -1)
        rows[self.pairs] = np.arange(len(self.pairs))
        return rows[pairs]

    def unstopped(self, values: Complex, rows: Integer) -> Complex:
        """Undo `visibilities` for the values of some rows, with zeros elsewhere."""
        whole = np.zeros((len(rows), *self.problem.observation.axes.shape), values.dtype)
        values = values * self.stopping(rows).conj()
        np.conjugate(values, out=values, where=self.reversed[rows, None, None])
        whole[:, self.times[:, None], self.channels] = values
        return whole.transpose(1, 2, 0)

    def on_axes(self, values: NDArray[Number]) -> NDArray[Number]:
        """Put values of shape (time or 1, frequency, ...) on the problem's axes, with NaN."""
        count, channels = self.problem.observation.axes.shape
        times, slots = (self.times, count) if len(values) > 1 else (np.zeros(1, int), 1)
        whole = np.full((slots, channels, *values.shape[2:]), np.nan, values.dtype)
        whole[np.ix_(times, self.channels)] = values
        return whole

    def by_antenna(self, values: NDArray[Number]) -> NDArray[Number]:
        """Turn (antenna, time or 1, frequency) into (time or 1, frequency, antenna), with NaN."""
        whole = np.full(
            (len(self.problem.visibilities.antennas.numbers), *values.shape[1:]), np.nan
        )
        whole = whole.astype(values.dtype)
        whole[self.antennas] = values
        return self.on_axes(whole.transpose(1, 2, 0))


def _precision(data: Complex) -> type[np.complexfloating]:
    ordinary = 1 / _WIDEST_RANGE < np.abs(data).max() < _WIDEST_RANGE
    return np.complex64 if data.size > _LARGE and ordinary else np.complex128


def bridged(values: Complex, seen: Boolean) -> Complex:
    """Fill what is not `seen` by straight lines in time, or failing that in frequency."""
    if seen.all():
        return values
    values, seen = np.where(seen, values, 0), seen.copy()
    for axis in (1, 2):
        lines, known = np.moveaxis(values, axis, 2), np.moveaxis(seen, axis, 2)
        partial = known.any(axis=2) & ~known.all(axis=2)
        rows, marks, steps = lines[partial], known[partial], np.arange(lines.shape[2])
        before = np.maximum.accumulate(np.where(marks, steps, -1), axis=1)
        after = np.minimum.accumulate(np.where(marks, steps, len(steps))[:, ::-1], axis=1)[:, ::-1]
        before, after = (
            np.where(before < 0, after, before),
            np.where(after < len(steps), after, before),
        )
        share = (steps - before) / np.maximum(after - before, 1)
        low, high = (np.take_along_axis(rows, each, axis=1) for each in (before, after))
        lines[partial], known[partial] = low + share * (high - low), True
    return values
