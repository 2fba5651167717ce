"""Averaging raw data and their known sky alike, over runs of integrations.

The fringes are stopped first. If the gains are constant, the average of the data is then exactly
the gains times the average of the sky, however much of the sky has smeared.
"""

import attrs
import numpy as np

from bayescal.core.compiled import kernel
from bayescal.core.data import (
    Axes,
    Boolean,
    Complex,
    Integer,
    Real,
    Visibilities,
    divide_or_zero,
    usable,
)
from bayescal.instrument.coordinates import fringes
from bayescal.instrument.redundancy import SharedVisibilities


@attrs.frozen(kw_only=True, eq=False)
class ModelledVisibilities(Visibilities):
    """Data that come with their known sky, in Jy and in their own shape. Zero means unknown."""

    known: Complex


@attrs.frozen(kw_only=True, eq=False)
class RunAverages(ModelledVisibilities):
    """A block whose integrations are runs of the recorded ones, with any steps divided out.

    Attributes:
        short: The autocorrelations and the shortest baselines, as they were recorded.
        runs: For each recorded integration, its run.
        offsets: Shape (recorded integration, 3): the phase centre, less its mean in that run.
        seen: Shape (recorded integration, frequency, antenna): marks the gains that have data.
        as_one: Whether a fit loses nothing by joining the runs. They then serve only as a check.
    """

    short: ModelledVisibilities
    runs: Integer
    offsets: Real
    seen: Boolean
    as_one: bool

    def restored(self, values: Complex, baselines: Real) -> Complex:
        """Give visibilities of the runs to the recorded integrations, with their fringes."""
        turns = fringes((self.offsets @ baselines.T).T, self.axes.freqs, np.complex64)
        return values[self.runs] * turns.transpose(1, 2, 0)


def run_means(values: Real, runs: Integer) -> Real:
    """Average the first axis over each run."""
    return np.array([values[runs == run].mean(axis=0) for run in range(runs[-1] + 1)])


def run_axes(axes: Axes, runs: Integer) -> Axes:
    """Return the axes of the averages."""
    return attrs.evolve(
        axes,
        times=run_means(axes.times, runs),
        lsts=run_means(np.unwrap(axes.lsts), runs) % (2 * np.pi),
        durations=np.bincount(runs, axes.durations).astype(float),
    )


class RunSums:
    """Takes a block piece by piece. Its arrays have shape (pair, run, frequency).

    Args:
        axes: Those of the whole block.
        runs: For each integration, its run.
        positions: Shape (antenna, 3), in m.
        ends: Shape (pair, 2): the rows of each pair's antennas.
    """

    def __init__(self, axes: Axes, runs: Integer, positions: Real, ends: Integer) -> None:
        self._freqs, self._runs, self._ends = axes.freqs, runs, np.ascontiguousarray(ends.T)
        self._positions = positions - positions.mean(axis=0)
        self._shares = (axes.durations / np.bincount(runs, axes.durations)[runs]).astype(np.float32)
        shape = (len(ends), runs[-1] + 1, len(axes.freqs))
        self._data, self._known = (np.zeros(shape, np.complex64) for _ in range(2))
        self._counts = np.zeros(shape, np.float32)
        self._paths: Real = np.zeros(len(ends))

    def add(
        self, rows: slice, piece: Visibilities, known: SharedVisibilities, centre: Real
    ) -> None:
        """Take in some integrations, whose phase `centre` has shape (time, 3).

        The piece's relative gains are divided out. Data without a known sky are left out.
        """
        stops = fringes(self._positions @ centre.T, self._freqs, np.complex64)
        factors, self._paths = stops.transpose(1, 2, 0), known.paths
        if (gains := piece.relative_gains) is not None:
            factors = factors * divide_or_zero(1, np.where(usable(gains), gains, 0))
        data, series, factors = (
            np.ascontiguousarray(each.transpose(2, 0, 1), np.complex64)
            for each in (piece.data, known.values, factors)
        )
        _accumulate(
            (data, np.ascontiguousarray(piece.nsamples.transpose(2, 0, 1), np.float32), factors),
            (series, known.series, known.signs.astype(np.float32), stops),
            (self._ends, self._runs[rows], self._shares[rows]),
            (self._data, self._known, self._counts),
        )

    def averages(self, centre: Real) -> tuple[Complex, Complex, Real]:
        """Return the data, the known sky and the nsamples, with the fringes of the runs' `centre`.

        They have shape (run, frequency, pair). Nothing can be added afterwards.
        """
        first, second = self._ends
        paths = (self._positions[second] - self._positions[first]) @ centre.T
        turns = fringes(paths, self._freqs, np.complex64)
        turns *= divide_or_zero(1, self._counts)
        self._data *= turns
        self._known *= turns
        if self._paths.any():
            self._known *= fringes(self._paths[:, None], self._freqs, np.complex64)
        data, known, counts = (
            each.transpose(1, 2, 0) for each in (self._data, self._known, self._counts)
        )
        return data, known, counts


@kernel
def _accumulate(
    measured: tuple[Complex, Real, Complex],
    modelled: tuple[Complex, Integer, Real, Complex],
    places: tuple[Integer, Integer, Real],
    sums: tuple[Complex, Complex, Real],
) -> None:
    (data, counts, factors), (known, series, signs, stops) = measured, modelled
    (ends, runs, shares), (data_sums, known_sums, totals) = places, sums
    weights, zero = np.empty(data.shape[2], np.float32), np.float32(0)
    for row in range(len(data)):
        p, q, sign = ends[0, row], ends[1, row], signs[row]
        for time, run in enumerate(runs):
            sky, given, share = known[series[row], time], counts[row, time], shares[time]
            total = totals[row, run]
            for at in range(len(weights)):
                present = (sky[at].real != 0) | (sky[at].imag != 0)
                weights[at] = given[at] * share if present else zero
                total[at] += weights[at]
            values, into = data[row, time], data_sums[row, run]
            start, end = factors[p, time], factors[q, time]
            for at in range(len(weights)):
                value = values[at] * start[at] * end[at].conjugate()
                into[at] += complex(weights[at] * value.real, weights[at] * value.imag)
            start, end, into = stops[p, time], stops[q, time], known_sums[row, run]
            for at in range(len(weights)):
                value = complex(weights[at] * sky[at].real, weights[at] * sign * sky[at].imag)
                into[at] += value * start[at] * end[at].conjugate()
