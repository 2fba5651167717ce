"""Cutting a job into blocks of time, band and polarisation."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.settings import Settings
from bayescal.config.components import describe
from bayescal.config.configuration import departures
from bayescal.core.data import Antennas, Axes, Integer, Json, Real
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_header import finest_axes
from bayescal.formats.headers import TIME_TOLERANCE
from bayescal.instrument.arrays import placed
from bayescal.pipeline import provenance
from bayescal.pipeline.block_costs import (
    longest_average,
    memory_of,
    pairs_read,
    runs_of,
    settings_of,
)
from bayescal.pipeline.block_sizes import Blocks
from bayescal.pipeline.block_source import BlockSource, without_files
from bayescal.pipeline.selection import Selection
from bayescal.pipeline.solver_choice import with_solvers
from bayescal.reduction.night import Night


@attrs.frozen(kw_only=True)
class Task:
    """One block for one model: a polarisation, and runs of integrations and channels."""

    number: int
    model: str
    pol: str
    band: str
    times: range
    freqs: range

    @property
    def name(self) -> str:
        """That of its files in a workspace."""
        return f"{self.number:06}"

    @property
    def label(self) -> str:
        """That of its solution."""
        return self.model or self.band


@attrs.frozen(kw_only=True, eq=False)
class Plan:
    """A job, ready to run.

    Attributes:
        selection: The input.
        calibrators: With their defaults filled in, so that all blocks use the same. A comparison
            has several, by name. A calibration has one, whose name is empty.
        seed: For every block.
        tasks: Ordered by polarisation, band, time and model, so that neighbours share their work.
        notes: The choices that were made for the user, for each model.
        block_memory: The bytes that the largest block needs.
        longest_averages: For each band, the time in s over which a large block is averaged.
        night: Raw data, once they are reduced by their redundancy.
        reduced_files: Their names in the workspace.
    """

    selection: Selection
    calibrators: dict[str, Calibrator]
    seed: int
    tasks: tuple[Task, ...]
    notes: dict[str, tuple[str, ...]]
    block_memory: float
    longest_averages: dict[str, float]
    night: Night | None = None
    reduced_files: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        selection: Selection,
        calibrators: Mapping[str, Calibrator],
        seed: int,
        begun: Json | None = None,
    ) -> "Plan":
        """Plan from the headers alone, thinning or refusing blocks that are too large.

        `begun` is the configuration of any earlier work that is to be resumed.
        """
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"The seed must be a whole number, and not negative, but is {seed!r}.")
        calibrators, reasons = with_solvers(selection, calibrators, begun or {})
        cut, sizes = _blocks(selection, calibrators)
        selection, bands, largest = cut.selection, cut.selection.bands, cut.largest
        blocks = enumerate(itertools.product(selection.options.pols, bands, cut.spans, calibrators))
        settings = {
            name: settings_of(selection, each, largest) for name, each in calibrators.items()
        }
        return cls(
            selection=selection,
            calibrators={name: _filled(calibrators[name], each) for name, each in settings.items()},
            seed=int(seed),
            tasks=tuple(
                Task(number=n, model=model, pol=pol, band=band, times=span, freqs=bands[band])
                for n, (pol, band, span, model) in blocks
            ),
            notes={
                name: (*reasons[name], *departures(calibrators[name]), *each.notes, *sizes)
                for name, each in settings.items()
            },
            block_memory=memory_of(selection, calibrators, largest, lambda _: 1.0),
            longest_averages={
                band: longest_average(selection, calibrators, axes)
                for band, axes in zip(bands, largest, strict=True)
            },
        )

    @property
    def dataset(self) -> Dataset:
        """The files."""
        return self.selection.dataset

    @property
    def antennas(self) -> Antennas:
        """Those with data, at the positions to use."""
        return placed(next(iter(self.calibrators.values())).array, self.dataset.files.antennas)

    @property
    def uses_redundancy(self) -> bool:
        """That of the solvers, which agree on it."""
        return next(iter(self.calibrators.values())).solver.uses_redundancy

    @property
    def readable(self) -> Dataset:
        """The files, less any that the reduction has found to be damaged."""
        return without_files(self.dataset, self.night.lost if self.night else {})

    def axes(self, task: Task) -> Axes:
        """Return a block's times and channels."""
        return self.dataset.files.axes.select(task.times, task.freqs)

    @cached_property
    def _spans(self) -> Real:
        """Each file's first and last time, shape (2, file)."""
        files = self.dataset.files.files
        return np.array([finest_axes(file.axes).times[[0, -1]] for file in files]).T

    def files_of(self, task: Task) -> list[Path]:
        """Return the usable data files that share times with a block."""
        times, (first, last) = self.axes(task).times, self._spans
        near = (first <= times[-1] + TIME_TOLERANCE) & (last >= times[0] - TIME_TOLERANCE)
        paths = (self.dataset.files.files[number].path for number in np.flatnonzero(near))
        return [path for path in paths if not (self.night and str(path) in self.night.lost)]

    def digests(self) -> list[str]:
        """Sum up each block's data. Reduced files take their degeneracies from the references."""
        files, numbers = self.dataset.files.files, self.night.references if self.night else {}
        references = [files[number].path for _, number in sorted(numbers.items())]
        pieces = (
            (
                self.files_of(task) + references,
                [task.model, task.pol, task.band, self.axes(task).times.tolist()],
            )
            for task in self.tasks
        )
        return provenance.digests(self.dataset, pieces)

    def runs(self, task: Task) -> Integer | None:
        """Return each integration's run, if a block is to be averaged as it is read."""
        return runs_of(self.axes(task), self.longest_averages[task.band], self._pair_count)

    @cached_property
    def _pair_count(self) -> int:
        return len(pairs_read(self.dataset, next(iter(self.calibrators.values())))[0])

    def source(self, task: Task) -> BlockSource:
        """Open what a block needs, and no more."""
        return BlockSource(
            self.readable,
            self.axes(task),
            *pairs_read(self.dataset, self.calibrators[task.model]),
            # Models that compete must all see the same files.
            tolerant=bool(self.selection.relative) and len(self.calibrators) == 1,
            streaming=self.runs(task) is not None,
        )

    def configuration(self, model: str = "") -> Json:
        """Return everything that decides a model's result, in JSON's types."""
        selected = self.selection.configuration(*self.calibrators.values())
        return {
            "calibrator": describe(self.calibrators[model]),
            "seed": self.seed,
            **selected,
            "notes": [*selected["notes"], *self.notes[model]],
        }


def _blocks(
    selection: Selection, calibrators: Mapping[str, Calibrator]
) -> tuple[Blocks, list[str]]:
    """Cut the data to suit the solvers. Also return a note if memory has set the size."""
    if next(iter(calibrators.values())).solver.uses_redundancy:
        # This solver stays within memory by leaving out long baselines.
        return Blocks.of(selection.for_redundancy()), []
    wanted = Blocks.of(selection.with_widest_bands(selection.options.block_channels))
    found = wanted.within_memory(
        lambda blocks: memory_of(selection, calibrators, blocks, lambda each: each.memory_limit)
    )
    note = (
        "To stay within the memory_limit, a block has at most {} integrations and {} channels, "
        "in place of {} and {}.".format(*found.shape, *wanted.shape)
    )
    return found, [note] * (found.shape != wanted.shape)


def _filled(calibrator: Calibrator, settings: Settings) -> Calibrator:
    """Take over what was chosen, but for the sky: each block settles that by its own evidence."""
    chosen = attrs.asdict(settings.spec, recurse=False)
    return attrs.evolve(attrs.evolve(calibrator, **chosen), sky=calibrator.sky)
