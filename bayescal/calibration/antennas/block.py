"""A problem's data as the fit needs them: sorted by length, and following the phase centre."""

from functools import cached_property

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from bayescal.calibration.problem import GainProblem
from bayescal.core.data import SIDEREAL_RATE, Boolean, Complex, Integer, Number, Real, wavenumber
from bayescal.core.errors import NoDataError
from bayescal.inference.antennas.baselines import Baselines
from bayescal.instrument.coordinates import equatorial_to_enu
from bayescal.instrument.redundancy import Groups

# Above this many samples, single precision halves the time and the memory.
_LARGE = 100_000
# It holds the squares of data within this factor of 1, and their sums.
_WIDEST_RANGE = 1e12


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
    data: Complex = attrs.field(init=False)
    known: Complex = attrs.field(init=False)
    weights: Real = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        problem, known = self.problem, self.visibilities(self.problem.known)
        object.__setattr__(self, "data", self.visibilities(problem.data))
        object.__setattr__(self, "known", bridged(known, known != 0))
        object.__setattr__(self, "weights", self._selected(problem.weights) / 2)

    @classmethod
    def of(cls, problem: GainProblem, usable: Boolean) -> "AntennaBlock":
        """Take the `usable` antennas that baselines join to the most others."""
        (first, second), observation = problem.ends, problem.observation
        live = problem.weights.any(axis=(0, 1)) & usable[first] & usable[second]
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
        seen = np.asarray((problem.weights > 0)[..., pairs].any(axis=2))
        times, paths = np.flatnonzero(seen.any(axis=1)), observation.phase_paths
        if paths is None:
            zenith = _drifting_zenith(observation.axes.seconds, observation.site.latitude)
            paths = zenith @ observation.baselines.T
        return cls(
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
        )

    @property
    def seconds(self) -> Real:
        """The times that have data."""
        return self.problem.observation.axes.seconds[self.times]

    @property
    def freqs(self) -> Real:
        """The channels that have data, in Hz."""
        return self.problem.observation.axes.freqs[self.channels]

    def stopping(self, rows: slice | int = slice(None)) -> Complex:
        """Return the factors that stop the fringes of some baselines."""
        return np.exp(-1j * self.paths[rows, :, None] * wavenumber(self.freqs))

    @cached_property
    def _precision(self) -> type[np.complexfloating]:
        data = self.problem.data
        ordinary = 1 / _WIDEST_RANGE < np.abs(data).max() < _WIDEST_RANGE
        return np.complex64 if data.size > _LARGE and ordinary else np.complex128

    def _selected(self, values: NDArray[Number]) -> NDArray[Number]:
        return values.transpose(2, 0, 1)[np.ix_(self.pairs, self.times, self.channels)]

    def visibilities(self, values: Complex) -> Complex:
        """Bring some of the problem's shape, (time, frequency, pair), into this block's form."""
        chosen = self._selected(values).astype(complex, copy=False)
        chosen[self.reversed] = chosen[self.reversed].conj()
        chosen *= self.stopping()
        return chosen.astype(self._precision, copy=False)

    def by_pair(self, values: NDArray[Number]) -> NDArray[Number]:
        """Undo `visibilities`, with zeros elsewhere. Real values are only put in their places."""
        whole = np.zeros(self.problem.observation.shape, values.dtype)
        if np.iscomplexobj(values):
            values = values * self.stopping().conj()
            values[self.reversed] = values[self.reversed].conj()
        whole.transpose(2, 0, 1)[np.ix_(self.pairs, self.times, self.channels)] = values
        return whole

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


def _drifting_zenith(seconds: Real, latitude: float) -> Real:
    """Return east, north and up of the point that passes overhead at the middle time."""
    centre, angles = equatorial_to_enu(0.0, latitude)[2], SIDEREAL_RATE * (seconds - seconds.mean())
    return np.array([equatorial_to_enu(angle, latitude) @ centre for angle in angles])


def bridged(values: Complex, seen: Boolean) -> Complex:
    """Fill what is not `seen` by straight lines in time, or failing that in frequency."""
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
