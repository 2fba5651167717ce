"""Cutting a job into blocks of time, band and polarisation."""

import itertools
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.settings import Settings, placed
from bayescal.config.components import describe
from bayescal.config.configuration import DataOptions
from bayescal.core.data import SECONDS_PER_DAY, Axes, Integer, Json, Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset


@attrs.frozen(kw_only=True)
class Task:
    """One block: a polarisation, and runs of integrations and channels of the dataset."""

    number: int
    pol: str
    band: str
    times: range
    freqs: range


@attrs.frozen(kw_only=True, eq=False)
class Plan:
    """A job, ready to run.

    Attributes:
        dataset: The input.
        calibrator: With its defaults filled in, so that all blocks use the same.
        options: The choice of data.
        seed: For every block.
        pairs: The antenna pairs to read.
        bands: The channels of each band, by name.
        tasks: Ordered by polarisation, band and time, so that neighbours share a covariance.
        notes: The choices that were made for the user.
        block_memory: The bytes that the largest block needs.
    """

    dataset: Dataset
    calibrator: Calibrator
    options: DataOptions
    seed: int
    pairs: Integer
    bands: dict[str, range]
    tasks: tuple[Task, ...]
    notes: tuple[str, ...]
    block_memory: float

    @classmethod
    def of(
        cls, dataset: Dataset, calibrator: Calibrator, options: DataOptions, seed: int
    ) -> "Plan":
        """Plan from the headers alone, thinning or refusing blocks that are too large."""
        files = dataset.files
        antennas = placed(calibrator, files.antennas)
        pols = sorted({files.resolve_pol(pol) for pol in options.pols} or files.pols)
        bands = _named_bands(dataset, options) or _automatic_bands(files.axes.freqs, options)
        spans = _runs(
            files.axes.times * SECONDS_PER_DAY, options.block_duration, len(files.axes.times)
        )
        blocks = enumerate(itertools.product(pols, bands, spans))
        largest = [files.axes.select(max(spans, key=len), channels) for channels in bands.values()]
        settings = Settings.of(calibrator, antennas, files.pairs, largest)
        # Each block settles an automatic sky by its own evidence.
        settled = attrs.evolve(settings.calibrator, sky=calibrator.sky)
        return cls(
            dataset=dataset,
            calibrator=settled,
            options=options,
            seed=seed,
            pairs=dataset.pairs_within(_reach(settled), antennas),
            bands=bands,
            tasks=tuple(
                Task(number=n, pol=pol, band=band, times=span, freqs=bands[band])
                for n, (pol, band, span) in blocks
            ),
            notes=settings.notes,
            block_memory=settings.memory,
        )

    def axes(self, task: Task) -> Axes:
        """Return a block's times and channels."""
        return self.dataset.files.axes.select(task.times, task.freqs)

    def read(self, task: Task) -> Visibilities:
        """Read what a block needs, and no more."""
        return self.dataset.read(self.axes(task), task.pol, self.pairs, _reach(self.calibrator))

    def configuration(self) -> Json:
        """Return everything that decides the result, in JSON's types."""
        files, gains, freqs = self.dataset.files, self.dataset.gains, self.dataset.files.axes.freqs
        settings: Json = {
            "data_files": [str(file.path) for file in files.files],
            "gain_files": [str(file.path) for file in gains.files] if gains else [],
            "calibrator": describe(self.calibrator),
            "data": describe(
                attrs.evolve(self.options, pols=tuple(sorted({task.pol for task in self.tasks})))
            ),
            "bands": [
                {"name": name, "first_hz": freqs[run[0]].item(), "last_hz": freqs[run[-1]].item()}
                for name, run in self.bands.items()
            ],
            "seed": self.seed,
            "notes": list(self.notes),
        }
        paths = [*settings["data_files"], *settings["gain_files"], *_paths_in(self.calibrator)]
        return {**settings, "file_stamps": {str(path): _stamp(Path(path)) for path in paths}}


def _reach(calibrator: Calibrator) -> float:
    """The longest pair to read: members of a group may be longer than its mean."""
    return (calibrator.max_baseline or np.inf) + 2 * calibrator.tolerance


def _paths_in(value: object) -> list[Path]:
    if attrs.has(kind := type(value)):
        value = [getattr(value, field.name) for field in attrs.fields(kind)]
    if isinstance(value, tuple | list):
        return [path for item in value for path in _paths_in(item)]
    return [value] if isinstance(value, Path) and value.exists() else []


def _stamp(path: Path) -> list[int]:
    """Return a size and a modification time. MIRIAD and Measurement Sets are folders."""
    parts = (
        [part for part in path.rglob("*") if part.is_file() and part.suffix != ".lock"]
        if path.is_dir()
        else [path]
    )
    return [
        sum(part.stat().st_size for part in parts),
        max((part.stat().st_mtime_ns for part in parts), default=0),
    ]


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
