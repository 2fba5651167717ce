"""Cutting a job into blocks of time, band and polarisation."""

import itertools

import attrs
import numpy as np

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import RelativeCalibrator, raw_data
from bayescal.calibration.settings import Settings
from bayescal.config.components import describe
from bayescal.config.configuration import DataOptions, departures
from bayescal.core.data import SECONDS_PER_DAY, Axes, Integer, Json, Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.instrument.arrays import placed
from bayescal.pipeline import provenance
from bayescal.reduction.night import Night
from bayescal.reduction.raw_data import RawData


@attrs.frozen(kw_only=True)
class Task:
    """One block: a polarisation, and runs of integrations and channels of the dataset."""

    number: int
    pol: str
    band: str
    times: range
    freqs: range

    @property
    def name(self) -> str:
        """That of its files in a workspace."""
        return f"{self.number:06}"


@attrs.frozen(kw_only=True, eq=False)
class Selection:
    """The data that a job is about.

    Attributes:
        dataset: The input.
        options: The choice of data, with the polarisations filled in.
        bands: The channels of each band, by name.
        relative: What calibrates the data first, if they are raw.
        raw: The data as that sees them.
    """

    dataset: Dataset
    options: DataOptions
    bands: dict[str, range]
    relative: RelativeCalibrator | None
    raw: RawData | None

    @classmethod
    def of(
        cls, dataset: Dataset, options: DataOptions, relative: RelativeCalibrator | None = None
    ) -> "Selection":
        """Choose from the headers alone."""
        files, raw = dataset.files, None
        pols = sorted({files.resolve_pol(pol) for pol in options.pols} or files.pols)
        bands = _named_bands(dataset, options) or _automatic_bands(files.axes.freqs, options)
        if relative:
            channels = np.concatenate(list(bands.values()))
            raw = raw_data(relative, dataset, pols, files.axes.freqs[channels])
        return cls(
            dataset=raw.dataset if raw else dataset,
            options=attrs.evolve(options, pols=tuple(pols)),
            bands=bands,
            relative=relative,
            raw=raw,
        )

    def configuration(self, *components: object) -> Json:
        """Describe it in JSON's types, and stamp its files and those of some components."""
        freqs = self.dataset.files.axes.freqs
        return {
            **provenance.inputs(self.dataset, self.relative),
            "data": describe(self.options),
            "bands": [
                {"name": name, "first_hz": freqs[run[0]].item(), "last_hz": freqs[run[-1]].item()}
                for name, run in self.bands.items()
            ],
            "notes": self.dataset.notes,
            "file_stamps": provenance.stamps(self.dataset, self.relative, *components),
        }


@attrs.frozen(kw_only=True, eq=False)
class Plan:
    """A job, ready to run.

    Attributes:
        selection: The input.
        calibrator: With its defaults filled in, so that all blocks use the same.
        seed: For every block.
        pairs: The antenna pairs to read.
        tasks: Ordered by polarisation, band and time, so that neighbours share a covariance.
        notes: The choices that were made for the user.
        block_memory: The bytes that the largest block needs.
        night: Raw data, once they are reduced.
    """

    selection: Selection
    calibrator: Calibrator
    seed: int
    pairs: Integer
    tasks: tuple[Task, ...]
    notes: tuple[str, ...]
    block_memory: float
    night: Night | None = None

    @classmethod
    def of(cls, selection: Selection, calibrator: Calibrator, seed: int) -> "Plan":
        """Plan from the headers alone, thinning or refusing blocks that are too large."""
        files, options, bands = selection.dataset.files, selection.options, selection.bands
        antennas = placed(calibrator.array, files.antennas)
        spans = _runs(
            files.axes.times * SECONDS_PER_DAY, options.block_duration, len(files.axes.times)
        )
        blocks = enumerate(itertools.product(options.pols, bands, spans))
        largest = [files.axes.select(max(spans, key=len), channels) for channels in bands.values()]
        pairs = selection.raw.representatives if selection.raw else files.pairs
        settings = Settings.of(calibrator, antennas, pairs, largest)
        # Each block settles an automatic sky by its own evidence.
        settled = attrs.evolve(settings.calibrator, sky=calibrator.sky)
        return cls(
            selection=selection,
            calibrator=settled,
            seed=seed,
            pairs=selection.dataset.pairs_within(_reach(settled), antennas),
            tasks=tuple(
                Task(number=n, pol=pol, band=band, times=span, freqs=bands[band])
                for n, (pol, band, span) in blocks
            ),
            notes=(*departures(calibrator), *settings.notes),
            block_memory=settings.memory,
        )

    @property
    def dataset(self) -> Dataset:
        """The files."""
        return self.selection.dataset

    @property
    def readable(self) -> Dataset:
        """The files, less any that the reduction has found to be damaged."""
        files, lost = self.dataset.files, self.night.lost if self.night else {}
        kept = tuple(file for file in files.files if str(file.path) not in lost)
        return attrs.evolve(self.dataset, files=attrs.evolve(files, files=kept))

    def axes(self, task: Task) -> Axes:
        """Return a block's times and channels."""
        return self.dataset.files.axes.select(task.times, task.freqs)

    def read(self, task: Task) -> Visibilities:
        """Read what a block needs, and no more."""
        if self.night:
            return self.night.visibilities(self.axes(task), task.pol)
        return self.dataset.read(self.axes(task), task.pol, self.pairs, _reach(self.calibrator))

    def configuration(self) -> Json:
        """Return everything that decides the result, in JSON's types."""
        selected = self.selection.configuration(self.calibrator)
        return {
            "calibrator": describe(self.calibrator),
            "seed": self.seed,
            **selected,
            "notes": [*selected["notes"], *self.notes],
        }


def _reach(calibrator: Calibrator) -> float:
    """The longest pair to read: members of a group may be longer than its mean."""
    return (calibrator.max_baseline or np.inf) + 2 * calibrator.tolerance


def _runs(values: Real, span: float, most: int) -> list[range]:
    """Cut ascending values into equal runs no wider than `span`, parting first at wide gaps."""
    runs = []
    for piece in np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > span / 2) + 1):
        offsets = values[piece] - values[piece[0]]
        width = offsets[-1] + (np.median(np.diff(offsets)) if len(piece) > 1 else span)
        count = max(int(np.ceil(width / span - 1e-3)), 1)
        # Each sample counts from its middle, so that jitter cannot move it across an edge.
        bins = ((offsets + (width - offsets[-1]) / 2) * count / width).astype(int)
        for part in np.split(piece, np.flatnonzero(np.diff(bins)) + 1):
            runs += [
                range(run[0], run[-1] + 1) for run in np.array_split(part, -(-len(part) // most))
            ]
    return runs


def _automatic_bands(freqs: Real, options: DataOptions) -> dict[str, range]:
    runs = _runs(freqs, options.block_bandwidth, options.block_channels)
    digits = max(1, int(np.ceil(6 - np.log10(np.diff(freqs).min(initial=1e6)))))
    return {
        f"{freqs[run[0]] / 1e6:.{digits}f}-{freqs[run[-1]] / 1e6:.{digits}f} MHz": run
        for run in runs
    }


def _named_bands(dataset: Dataset, options: DataOptions) -> dict[str, range]:
    channels = {name: dataset.channels(band) for name, band in options.bands.items()}
    for (lower, below), (upper, above) in itertools.pairwise(channels.items()):
        if below[-1] >= above[0]:
            raise InputError(
                f"The bands '{lower}' and '{upper}' share channels. Move their edges apart."
            )
    return {name: range(found[0], found[-1] + 1) for name, found in channels.items()}
