"""Smooth gains, with error bars, from gain files."""

import json
import shutil
from pathlib import Path

import attrs
import h5py
import numpy as np
from threadpoolctl import threadpool_limits

from bayescal import fields
from bayescal.core.data import Axes, Complex, Json, usable
from bayescal.core.errors import InputError, NoDataError
from bayescal.core.progress import Progress, silent
from bayescal.formats import atomic, gain_merging
from bayescal.formats.dataset import Paths
from bayescal.formats.gain_writing import GainLayout
from bayescal.reduction.relative.gauge import unit
from bayescal.results import smooth, store
from bayescal.results.smooth import MERGED, SmoothGains
from bayescal.results.summary import RESULT_FILES, write_result
from bayescal.smoothing import absolute, record
from bayescal.smoothing.absolute import AbsoluteError
from bayescal.smoothing.array import ArrayFit
from bayescal.smoothing.feed import Grid, fit_feed
from bayescal.smoothing.spectrum import REFLECTION, Channels

_FEWEST_CHANNELS = 4
# The phase between the feeds is kept if a smooth one holds this much of it.
_COHERENT = 0.8


@attrs.frozen(kw_only=True)
class Smoother:
    """Fits each feed's gain across frequency and time, on the scales that the evidence supports.

    Attributes:
        reflections: Whether to seek reflections.
        max_delay: Nothing that ripples faster is kept.
        bridge: A flagged sample gets a gain if its error is at most this many times the feed's
            median error.
        unflag: Whether to clear the flags of those samples. The data there are usually bad, and
            the gains' flags may be all that marks them.
    """

    reflections: bool = fields.flag(default=True)
    max_delay: float = fields.quantity("s", default="5 us", within=(1e-9, 1e-3))
    bridge: float = fields.quantity(default=2.0, within=(0, 1e6))
    unflag: bool = fields.flag(default=False)

    def smooth(
        self, gains: Paths, out: str | Path, *, overwrite: bool = False, progress: Progress = silent
    ) -> SmoothGains:
        """Smooth some gains, and write them with their errors.

        Args:
            gains: Result folders, or calh5 and calfits files, of one night.
            out: The folder to write.
            overwrite: Whether an earlier result may be replaced.
            progress: Called with the name of each stage and its finished fraction.
        """
        atomic.check_writable(Path(out), RESULT_FILES, overwrite=overwrite)
        with atomic.staged(Path(out), RESULT_FILES) as scratch:
            smooth_files(self, gains, Path(out), scratch, progress)
        return SmoothGains.load(out)


def smooth_files(
    smoother: Smoother, gains: Paths, out: Path, scratch: Path, progress: Progress
) -> tuple[store.Results, GainLayout]:
    """Do as `Smoother.smooth` does, in a scratch folder that is to become `out`."""
    given = fields.existing_paths(gains, "gains")
    paths = [_gains_in(path) if path.is_dir() else path for path in given]
    atomic.check_not_inputs(out, RESULT_FILES, map(str, paths))
    layout = gain_merging.merge(paths, scratch / MERGED)
    known = [each for path in given for each in absolute.errors_in(path)]
    smooth_in_place(smoother, scratch, layout, known, progress)
    configuration = {"gain_files": list(map(str, paths)), "smooth": attrs.asdict(smoother)}
    return write_result(
        scratch, (), kind="smoothing", labels=[], configuration=configuration
    ), layout


def _gains_in(folder: Path) -> Path:
    """Prefer a result's unsmoothed gains: noise that has been smoothed once looks like signal."""
    for name in (smooth.UNSMOOTHED, MERGED):
        if (folder / name).exists():
            return folder / name
    raise InputError(f"{folder} holds no {MERGED}. Give a result's folder, or gain files.")


def check_channels(axes: Axes) -> None:
    """Refuse gains that have too few channels to smooth."""
    if len(axes.freqs) < _FEWEST_CHANNELS:
        raise InputError(f"Smoothing needs at least {_FEWEST_CHANNELS} channels.")


def smooth_in_place(
    smoother: Smoother,
    folder: Path,
    layout: GainLayout,
    known: list[AbsoluteError],
    progress: Progress,
) -> None:
    """Smooth a folder's gains.calh5, keep a copy of it, and write smoothing.h5.

    The errors of the absolute calibration, `known`, are added to those of the smoothing.
    """
    check_channels(layout.axes)
    shutil.copyfile(folder / MERGED, folder / smooth.UNSMOOTHED)
    with (
        h5py.File(folder / MERGED, "r+", locking=False) as file,
        h5py.File(folder / smooth.FILE, "w", locking=False) as errors,
        threadpool_limits(1),
    ):
        work = _Work(smoother, gain_merging.Feeds(file, layout), errors, known, progress)
        absolute.keep(known, errors)
        errors["header"] = json.dumps(work.run())
        history = file["Header/history"][()].decode() + " Smoothed by bayescal."
        del file["Header/history"]
        file["Header/history"] = np.bytes_(history.encode())


class _Work:
    """One smoothing of one file."""

    def __init__(
        self,
        smoother: Smoother,
        feeds: gain_merging.Feeds,
        errors: h5py.File,
        known: list[AbsoluteError],
        progress: Progress,
    ) -> None:
        self._smoother, self._feeds, self._absolute = smoother, feeds, known
        self._layout, self._progress = feeds.layout, progress
        self._axes: Axes = feeds.layout.axes
        self._grid = Grid(self._axes.seconds, Channels(self._axes.freqs, smoother.max_delay))
        self._errors = smooth.create(errors, feeds.layout)

    def run(self) -> Json:
        """Smooth each polarisation, and return the record."""
        found: Json = {"feeds": [], "delay_spectra": {}}
        first: Complex | None = None
        for pol in self._layout.pols:
            self._progress(f"Finding what the {pol} gains have in common", None)
            array = ArrayFit.of(
                self._grid,
                lambda row, pol=pol: self._feeds.read(row, pol),  # type: ignore[misc]
                len(self._layout.numbers),
                reflections=self._smoother.reflections,
            )
            if array is None:
                continue
            phase = array.phase * (array.common.weights > 0)
            between = 1.0 if first is None else self._between(phase * first.conj())
            first = phase if first is None else first
            entries, found["delay_spectra"][pol] = self._polarisation(pol, array, between)
            found["feeds"] += entries
        if not found["feeds"]:
            raise NoDataError("All gains are flagged, so there is nothing to smooth.")
        return found

    def _between(self, phasors: Complex) -> Complex | float:
        """Return the smooth phase between the two feeds, if they have one."""
        seen = phasors != 0
        if not seen.any():
            return 1.0
        model = unit(fit_feed(self._grid, phasors, seen * 1.0, [], reflections=False).model + 0j)
        coherent = (phasors * model.conj()).real.sum() > _COHERENT * seen.sum()
        return model if coherent else 1.0

    def _polarisation(
        self, pol: str, array: ArrayFit, between: Complex | float
    ) -> tuple[list[Json], Json]:
        errors, numbers, common = self._errors[pol], self._layout.numbers, array.common
        spectra, hidden = record.DelaySpectra(self._grid.channels), []
        entries = [{"pol": pol, "number": None, **record.described(common, self._axes)}]
        for done, (row, gains, fit) in enumerate(array.feeds()):
            self._progress(f"Smoothing the {pol} gains", done / len(array.rows))
            seen, variance = gains != 0, fit.variance + common.variance
            close = variance <= self._smoother.bridge**2 * np.median(variance[seen])
            kept = seen | close & array.within_reach(seen)
            model = fit.model * common.model
            flags = ~(kept if self._smoother.unflag else seen)
            self._feeds.write(row, pol, np.where(kept, model * between, np.nan), flags)
            errors[row] = np.where(kept, variance, np.nan)
            fullest = seen.sum(axis=1).argmax()
            if usable(model[fullest]).all():
                spectra.add((gains * common.model)[fullest], model[fullest])
            hidden.append(fit.longest.spectrum.hidden_reflection())
            entries.append(
                {"pol": pol, "number": int(numbers[row]), **record.described(fit, self._axes)}
            )
        # Where many feeds show a reflection, the others are likely to hide one.
        echoing = np.array(
            [any(t.kind == REFLECTION for t in array.terms[row]) for row in array.rows]
        )
        powers = record.hidden_powers(hidden, min(echoing.mean() * 1.5, 0.95)) * ~echoing
        for row, power, entry in zip(array.rows, powers, entries[1:], strict=True):
            known = absolute.variance_of(self._absolute, self._layout, pol, int(numbers[row]))
            errors[row] = final = np.sqrt(errors[row] + power + known)
            entry["median_error"] = float(np.nanmedian(final))
        return entries, spectra.record()
