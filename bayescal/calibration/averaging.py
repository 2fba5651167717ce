"""Taking in a block of raw data piece by piece, and keeping only what a fit of its gains needs."""

import attrs
import numpy as np

from bayescal.calibration.known_stream import KnownStream
from bayescal.calibration.specification import Specification
from bayescal.core.data import Axes, Integer, Real, Visibilities, of_pairs
from bayescal.instrument.coordinates import drifting_zenith, fringes
from bayescal.reduction.events.changes import watched
from bayescal.reduction.events.finding import Events
from bayescal.reduction.runs import ModelledVisibilities, RunAverages, RunSums, run_axes, run_means
from bayescal.reduction.weighting import antennas_with, between_cuts

KEPT_VISIBILITIES = 2_000_000
"""About this many of a block's are kept as they were recorded. A smaller block is not averaged."""


def shortest(lengths: Real, axes: Axes) -> Integer:
    """Index as many of the shortest baselines as are kept."""
    return np.sort(
        np.argsort(lengths, kind="stable")[: -(-KEPT_VISIBILITIES // np.prod(axes.shape))]
    )


def kept_runs(runs: Integer) -> Integer:
    """Halve a block that would be one run, so that a change of the gains can still show."""
    return runs if runs.any() else 2 * np.arange(len(runs)) // len(runs)


class Averager:
    """Averages one polarisation of a block over runs of integrations.

    Args:
        spec: With its defaults filled in.
        axes: Those of the whole block.
        runs: For each integration, its run.
        first: The first piece that has data, with the antennas in their places.
    """

    def __init__(self, spec: Specification, axes: Axes, runs: Integer, first: Visibilities) -> None:
        self._as_one, self._runs = not runs.any(), kept_runs(runs)
        antennas, self._ends = first.antennas, first.antennas.index(first.pairs)
        self._baselines = antennas.baselines(first.pairs)
        cuts = spec.min_baseline or 0, spec.max_baseline or np.inf
        fitted = between_cuts(self._baselines, cuts, spec.tolerance)
        self._known = KnownStream(spec, axes, first, fitted)
        self._sums = RunSums(axes, self._runs, antennas.positions, self._ends)
        self._centre = drifting_zenith(axes.seconds, antennas.site.latitude)
        self._seen = np.zeros((*axes.shape, len(antennas.numbers)), dtype=bool)
        self._kept = kept = self._to_keep(first, fitted, axes)
        data = np.zeros((len(kept), *axes.shape), np.complex64).transpose(1, 2, 0)
        self._pairs, self._short = (
            first.pairs,
            ModelledVisibilities(
                antennas=antennas,
                axes=axes,
                pol=first.pol,
                pairs=first.pairs[kept],
                data=data,
                nsamples=np.zeros_like(data, np.float32),
                known=np.zeros_like(data),
                channel_order=first.channel_order,
                pointing=first.pointing,
            ),
        )
        self._warnings = first.warnings

    def _to_keep(self, first: Visibilities, fitted: Integer, axes: Axes) -> Integer:
        """Index the autocorrelations, the pairs that show events, and the shortest of the fit."""
        crosses, lengths = np.not_equal(*self._ends.T), np.linalg.norm(self._baselines, axis=1)
        live, kept = first.nsamples.any(axis=(0, 1)), ~crosses
        for rows in map(np.flatnonzero, (crosses, crosses & live)):
            kept[rows[watched(self._ends[rows], lengths[rows])]] = True
        kept[fitted[shortest(np.where(live, lengths, np.inf)[fitted], axes)]] = True
        return np.flatnonzero(kept)

    def add(self, rows: range, piece: Visibilities) -> None:
        """Take in the next integrations. Their relative gains must be the steps alone."""
        at, short = slice(rows.start, rows.stop), self._short
        if piece.phase_paths is not None:
            self._centre[at] = np.linalg.lstsq(self._baselines, piece.phase_paths.T)[0].T
        known = self._known.at(rows, piece.phase_paths)
        self._sums.add(at, piece, known, self._centre[at])
        self._seen[at] = antennas_with(piece.nsamples, self._ends, self._seen.shape[2])
        self._seen[at] &= known.values[..., 1:].any(axis=2, keepdims=True)
        short.data[at] = of_pairs(piece.data, self._kept)
        short.nsamples[at] = of_pairs(piece.nsamples, self._kept)
        turns = fringes(known.paths[self._kept], piece.axes.freqs, np.complex64)
        short.known[at] = known.expanded(self._kept) * turns.T

    def _paths(self, centre: Real, rows: Integer | slice) -> Real | None:
        return centre @ self._baselines[rows].T if self._short.pointing else None

    def short(self) -> ModelledVisibilities:
        """Return what is kept as it was recorded."""
        paths = self._paths(self._centre, self._kept)
        return attrs.evolve(self._short, phase_paths=paths, warnings=self._warnings)

    def averages(self, events: Events) -> RunAverages:
        """Return the block, once all has been added. The pieces have allowed for the `events`."""
        if self._known.absence:
            raise self._known.absence
        centre, warnings = run_means(self._centre, self._runs), (*self._warnings, *events.warnings)
        short = attrs.evolve(
            self.short(), relative_gains=events.steps, warnings=tuple(dict.fromkeys(warnings))
        )
        data, known, nsamples = self._sums.averages(centre)
        return RunAverages(
            antennas=short.antennas,
            axes=run_axes(short.axes, self._runs),
            pol=short.pol,
            pairs=self._pairs,
            data=data,
            nsamples=nsamples,
            known=known,
            warnings=short.warnings,
            phase_paths=self._paths(centre, slice(None)),
            pointing=short.pointing,
            short=short,
            runs=self._runs,
            offsets=self._centre - centre[self._runs],
            seen=self._seen,
            as_one=self._as_one,
        )
