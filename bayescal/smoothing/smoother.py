"""Smooth gains, with error bars, from gain files and autocorrelations."""

import itertools
import json
import os
import shutil
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from bayescal import fields
from bayescal.core.data import Axes, Json
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress, silent
from bayescal.formats import atomic, autocorrelations, gain_merging
from bayescal.formats.dataset import Paths
from bayescal.formats.flags import Flags, FlagTable
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.hdf5_writing import hdf5_file
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.gains.base import GainModel
from bayescal.gains.delay_spectrum import DelaySpectrumGains
from bayescal.results import smooth, store
from bayescal.results.gain_file import gain_file_of
from bayescal.results.smooth import MERGED, SmoothGains
from bayescal.results.summary import RESULT_FILES, write_result
from bayescal.smoothing import absolute
from bayescal.smoothing.absolute import AbsoluteError
from bayescal.smoothing.night import NightSmoothing

# A level, a slope and the noise need this many.
_FEWEST_CHANNELS = 4


@attrs.frozen(kw_only=True)
class Smoother:
    """Finds each feed's gain over the night, from its estimates and its autocorrelation.

    Attributes:
        gains: The prior on each gain. The default is a `DelaySpectrumGains` with the next three
            settings, which cannot be given beside another model.
        reflections: Whether to seek reflections.
        max_delay: Nothing that ripples faster is kept.
        cutoff: Beyond this delay, only reflections are kept.
        autocorrelations: Whether to use those that a result holds.
        bridge: A flagged sample gets a gain if its error is at most this many times the feed's
            median error.
        unflag: Whether to clear the flags of those samples. The data there are usually bad, and
            the gains' flags may be all that marks them.
    """

    gains: GainModel | None = fields.part(GainModel, default=None)
    reflections: bool = fields.flag(default=True)
    max_delay: float = fields.quantity("s", default="5 us", within=(1e-9, 1e-3))
    cutoff: float | None = fields.quantity("s", default=None, within=(1e-9, 1e-3))
    autocorrelations: bool = fields.flag(default=True)
    bridge: float = fields.quantity(default=2.0, within=(0, 1e6))
    unflag: bool = fields.flag(default=False)

    def __attrs_post_init__(self) -> None:
        if self.gains is not None and self._default_gains() != DelaySpectrumGains():
            raise InputError(
                "reflections, max_delay and cutoff shape the default gain model, so they do not go "
                "with gains. Add a DelaySpectrumGains (delay_spectrum) that has them to your model."
            )

    def _default_gains(self) -> GainModel:
        return DelaySpectrumGains(
            max_delay=self.max_delay, cutoff=self.cutoff, reflections=self.reflections
        )

    def smooth(
        self,
        gains: Paths,
        out: str | Path,
        *,
        autos: Paths = (),
        flags: Flags | None = None,
        workers: int | None = None,
        overwrite: bool = False,
        progress: Progress = silent,
    ) -> SmoothGains:
        """Smooth some gains, and write them with their errors.

        Args:
            gains: Result folders, or calh5 and calfits files, of one night.
            out: The folder to write.
            autos: The data files from which the gains were solved, for their autocorrelations. A
                result folder holds its own.
            flags: Gains to leave out, beyond those that their own files flag.
            workers: How many threads fit the feeds. By default, one for each core.
            overwrite: Whether an earlier result may be replaced.
            progress: Called with the name of each stage and its finished fraction.
        """
        inputs = Inputs(
            gains=fields.existing_paths(gains, "gains"),
            autos=fields.existing_paths(autos, "autos"),
            flags=Flags() if flags is None else flags,
        )
        with atomic.claimed(Path(out)):
            atomic.check_writable(Path(out), RESULT_FILES, overwrite=overwrite)
            with atomic.staged(Path(out), RESULT_FILES) as scratch:
                smooth_files(self, inputs, Path(out), scratch, workers, progress)
            return SmoothGains.load(out)


@attrs.frozen(kw_only=True)
class Inputs:
    """What is to be smoothed. `Smoother.smooth` describes the attributes."""

    gains: tuple[Path, ...] = fields.paths()
    autos: tuple[Path, ...] = fields.paths()
    flags: Flags = fields.part(Flags)


def smooth_files(
    smoother: Smoother,
    inputs: Inputs,
    out: Path,
    scratch: Path,
    workers: int | None,
    progress: Progress,
) -> tuple[store.StoredResults, GainLayout]:
    """Do as `Smoother.smooth` does, in a scratch folder that is to become `out`."""
    if inputs.autos and not smoother.autocorrelations:
        raise InputError("Autocorrelations are given, but autocorrelations = false ignores them.")
    with TemporaryDirectory() as made:
        paths = [
            _gains_in(path, Path(made, str(number))) if path.is_dir() else path
            for number, path in enumerate(inputs.gains)
        ]
        # A folder whose gains had to be made is named by its solutions.
        named = [
            given / store.FILE if path.is_relative_to(made) else path
            for given, path in zip(inputs.gains, paths, strict=True)
        ]
        atomic.check_not_inputs(out, RESULT_FILES, map(str, [*named, *inputs.autos]))
        layout = gain_merging.merge(paths, scratch / MERGED)
    notes = _flag(scratch, layout, inputs.flags)
    progress("Reading the autocorrelations", None)
    if inputs.autos:
        _gather(scratch, layout, inputs.autos)
    else:
        stored = map(autocorrelations.in_result, inputs.gains)
        autocorrelations.write(scratch, layout, itertools.chain.from_iterable(stored))
    known = [each for path in inputs.gains for each in absolute.errors_in(path)]
    smooth_in_place(smoother, scratch, layout, known, workers, progress)
    configuration: Json = {
        "gain_files": list(map(str, named)),
        "auto_files": list(map(str, inputs.autos)),
        "smooth": attrs.asdict(smoother, recurse=False)
        | {"gains": smoother.gains and repr(smoother.gains)},
        "notes": notes,
    }
    return write_result(
        scratch, (), kind="smoothing", labels=[], configuration=configuration
    ), layout


def _gains_in(folder: Path, scratch: Path) -> Path:
    """Prefer a result's unsmoothed gains: noise that has been smoothed once looks like signal."""
    unsmoothed = folder / smooth.UNSMOOTHED
    return unsmoothed if unsmoothed.exists() else gain_file_of(folder, scratch)


def _flag(folder: Path, layout: GainLayout, flags: Flags) -> list[str]:
    """Add the user's flags to a folder's gains. Return notes on those that meet none."""
    if not flags:
        return []
    table = FlagTable.for_gains(flags, layout)
    with hdf5_file(folder / MERGED, "r+") as file:
        gain_merging.Feeds(file, layout).flag(
            lambda axes, pol: table.antennas(axes, pol[0], layout.numbers)
        )
    return list(table.notes)


def _gather(folder: Path, layout: GainLayout, paths: Iterable[Path]) -> None:
    """Store the autocorrelations of some data files, and refuse any that cannot be the gains'."""
    files = VisibilityFiles.open(paths, layout.telescope.get_x_orientation_from_feeds())
    for file in files.files:
        if file.calibrated:
            raise InputError(
                f"{file.path} is calibrated, so its autocorrelations no longer show the gains. "
                "Give the raw files, or if this is one, set its vis_units to uncalib."
            )
    if not autocorrelations.write(folder, layout, autocorrelations.in_data(files)):
        spans = [
            f"JD {axes.times[0]:.5f} to {axes.times[-1]:.5f} and {axes.freqs[0] / 1e6:g} to "
            f"{axes.freqs[-1] / 1e6:g} MHz"
            for axes in (layout.axes, files.axes)
        ]
        raise InputError(
            f"{files.files[0].path} and its like hold no autocorrelation of the gains' antennas, "
            f"times and channels. The gains span {spans[0]}, and these files {spans[1]}."
        )


def check_channels(axes: Axes) -> None:
    """Refuse gains that have too few channels to smooth."""
    if len(axes.freqs) < _FEWEST_CHANNELS:
        raise InputError(f"Smoothing needs at least {_FEWEST_CHANNELS} channels.")


def smooth_in_place(
    smoother: Smoother,
    folder: Path,
    layout: GainLayout,
    known: list[AbsoluteError],
    workers: int | None,
    progress: Progress,
) -> None:
    """Smooth a folder's gains.calh5, keep a copy of it, and write smoothing.h5.

    The folder's autocorrelations are used if it has any. The errors of the absolute calibration,
    `known`, are added to those of the smoothing.
    """
    check_channels(layout.axes)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    shutil.copyfile(folder / MERGED, folder / smooth.UNSMOOTHED)
    with ExitStack() as stack:
        file = stack.enter_context(hdf5_file(folder / MERGED, "r+"))
        errors = stack.enter_context(hdf5_file(folder / smooth.FILE))
        autos = None
        if smoother.autocorrelations and (folder / autocorrelations.FILE).exists():
            autos = stack.enter_context(autocorrelations.opened(folder / autocorrelations.FILE))
        stack.enter_context(threadpool_limits(1))
        count = workers or os.cpu_count() or 1
        leaders, pool = ThreadPoolExecutor(count), ThreadPoolExecutor(count)
        # The pool is shut first, which stops the leaders at their next batch.
        for each in (leaders, pool):
            stack.callback(each.shutdown, cancel_futures=True)
        found = NightSmoothing(
            model=smoother.gains or smoother._default_gains(),
            reflections=smoother.reflections,
            bridge=smoother.bridge,
            unflag=smoother.unflag,
            feeds=gain_merging.Feeds(file, layout),
            autos=partial(autocorrelations.of_feeds, autos, layout),
            errors=smooth.create(errors, layout),
            known=known,
            mapper=pool.map if count > 1 else map,
            abreast=leaders.map if count > 1 else map,
            progress=progress,
        ).run()
        absolute.keep(known, errors)
        errors["header"] = json.dumps(found)
        history = file["Header/history"][()].decode() + " Smoothed by bayescal."
        del file["Header/history"]
        file["Header/history"] = np.bytes_(history.encode())
