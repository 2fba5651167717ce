"""Taking in a block of raw data piece by piece, and keeping only what a fit of its gains needs."""

import attrs
import numpy as np

from bayescal.calibration.settings import beam_for
from bayescal.calibration.specification import Specification
from bayescal.core.cache import Cache
from bayescal.core.data import Axes, Integer, Real, Visibilities, of_pairs
from bayescal.core.errors import NoDataError
from bayescal.core.priors import at_medians
from bayescal.instrument.coordinates import drifting_zenith, fringes
from bayescal.instrument.redundancy import SharedVisibilities
from bayescal.reduction.events.changes import watched
from bayescal.reduction.runs import ModelledVisibilities, RunAverages, RunSums, run_axes, run_means
from bayescal.reduction.weighting import antennas_with, between_cuts
from bayescal.sky.base import shared_known
from bayescal.sky.observation import Observation

KEPT_VISIBILITIES = 2_000_000
"""About this many of a block's are kept as they were recorded. A smaller block is not averaged."""

# The known sky is worked out for as many integrations as make this many values, which take 160 MB.
_KNOWN_AT_ONCE = 10_000_000


def shortest(lengths: Real, axes: Axes) -> Integer:
    """Index as many of the shortest baselines as are kept."""
    return np.sort(
        np.argsort(lengths, kind="stable")[: -(-KEPT_VISIBILITIES // np.prod(axes.shape))]
    )


def kept_runs(runs: Integer) -> Integer:
    """Halve a block that would be one run, so that a change of the gains can still show."""
    return runs if runs.any() else 2 * np.arange(len(runs)) // len(runs)


class _KnownSky:
    """Gives the known sky for one piece after another. Pairs outside the fit get 1.

    Attributes:
        absence: Why there is none, for as long as no piece has had any.
    """

    def __init__(
        self, spec: Specification, axes: Axes, first: Visibilities, fitted: Integer
    ) -> None:
        self._sky, self._fitted, self._count = at_medians(spec.sky), fitted, len(first.pairs)
        self._whole = Observation(
            site=first.antennas.site,
            axes=axes,
            baselines=first.antennas.baselines(first.pairs[fitted]),
            pol=first.pol,
            beam=at_medians(beam_for(spec, first.antennas)[0]),
            cache=Cache(16 * _KNOWN_AT_ONCE),
            pointing=first.pointing,
            pairs=first.pairs[fitted],
        )
        self._rows, self._ahead, self._found = range(0), 0, False
        self.absence: NoDataError | None = None

    def at(self, rows: range, phase_paths: Real | None) -> SharedVisibilities:
        """Return it for some integrations. Zero means unknown."""
        if rows.stop > self._rows.stop:
            stop = min(max(rows.stop, rows.start + self._ahead), len(self._whole.axes.times))
            self._rows = range(rows.start, stop)
            self._known = self._predicted(phase_paths)
            # Only the data tell what they track.
            self._ahead = (phase_paths is None) * (_KNOWN_AT_ONCE // self._known.values[0].size)
        start = rows.start - self._rows.start
        return attrs.evolve(self._known, values=self._known.values[start : start + len(rows)])

    def _predicted(self, phase_paths: Real | None) -> SharedVisibilities:
        observation = attrs.evolve(
            self._whole,
            axes=self._whole.axes.select(self._rows),
            phase_paths=None if phase_paths is None else phase_paths[:, self._fitted],
        )
        ones, count = np.ones((*observation.axes.shape, 1)), self._count
        series, signs, paths = np.zeros(count, int), np.ones(count), np.zeros(count)
        try:
            known = shared_known(self._sky, observation)
        except NoDataError as error:
            values, series[self._fitted] = 0 * ones, 1
            self.absence = None if self._found else error
        else:
            values, self.absence, self._found = known.values, None, True
            series[self._fitted], signs[self._fitted] = known.series + 1, known.signs
            paths[self._fitted] = known.paths
        values = np.concatenate([ones, values], axis=2, dtype=np.complex64)
        values[~np.isfinite(values)] = 0
        return SharedVisibilities(values=values, series=series, signs=signs, paths=paths)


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
        self._known = _KnownSky(spec, axes, first, fitted)
        self._sums = RunSums(axes, self._runs, antennas.positions, self._ends)
        self._centre = drifting_zenith(axes.seconds, antennas.site.latitude)
        self._seen = np.zeros((*axes.shape, len(antennas.numbers)), dtype=bool)
        self._kept = kept = self._to_keep(first, fitted, axes)
        self._whole = attrs.asdict(first, recurse=False)
        data, known, nsamples = (
            np.zeros((len(kept), *axes.shape), dtype).transpose(1, 2, 0)
            for dtype in (np.complex64, np.complex64, np.float32)
        )
        self._whole |= {"axes": axes, "data": data, "known": known, "nsamples": nsamples}
        self._whole |= {"relative_gains": None, "warnings": ()}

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
        at, whole = slice(rows.start, rows.stop), self._whole
        if piece.phase_paths is not None:
            self._centre[at] = np.linalg.lstsq(self._baselines, piece.phase_paths.T)[0].T
        known = self._known.at(rows, piece.phase_paths)
        self._sums.add(at, piece, known, self._centre[at])
        self._seen[at] = antennas_with(piece.nsamples, self._ends, self._seen.shape[2])
        self._seen[at] &= known.values[..., 1:].any(axis=2, keepdims=True)
        whole["data"][at] = of_pairs(piece.data, self._kept)
        whole["nsamples"][at] = of_pairs(piece.nsamples, self._kept)
        turns = fringes(known.paths[self._kept], piece.axes.freqs, np.complex64)
        whole["known"][at] = known.expanded(self._kept) * turns.T
        whole["warnings"] = tuple(dict.fromkeys((*whole["warnings"], *piece.warnings)))

    def _paths(self, centre: Real, rows: Integer | slice) -> Real | None:
        return centre @ self._baselines[rows].T if self._whole["pointing"] else None

    def short(self) -> ModelledVisibilities:
        """Return what is kept as it was recorded."""
        pairs, paths = self._whole["pairs"][self._kept], self._paths(self._centre, self._kept)
        return ModelledVisibilities(**self._whole | {"pairs": pairs, "phase_paths": paths})

    def averages(self, steps: np.ndarray | None) -> RunAverages:
        """Return the block, once all has been added. `steps` are the pieces' relative gains."""
        if self._known.absence:
            raise self._known.absence
        centre, axes = (
            run_means(self._centre, self._runs),
            run_axes(self._whole["axes"], self._runs),
        )
        sums = dict(zip(("data", "known", "nsamples"), self._sums.averages(centre), strict=True))
        return RunAverages(
            **self._whole | sums | {"axes": axes, "phase_paths": self._paths(centre, slice(None))},
            short=attrs.evolve(self.short(), relative_gains=steps),
            runs=self._runs,
            offsets=self._centre - centre[self._runs],
            seen=self._seen,
            as_one=self._as_one,
        )
