"""Cutting a job into blocks of time, band and polarisation."""

import itertools
from collections.abc import Container, Mapping
from functools import cached_property
from numbers import Integral
from pathlib import Path

import attrs
import numpy as np

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.relative import flaggers_of
from bayescal.calibration.settings import Settings
from bayescal.config.components import describe
from bayescal.config.configuration import departures
from bayescal.core.data import Antennas, Axes, Boolean, Integer, Json, Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_header import finest_axes
from bayescal.formats.headers import TIME_TOLERANCE, match
from bayescal.instrument.arrays import placed
from bayescal.pipeline import provenance
from bayescal.pipeline.block_sizes import Blocks
from bayescal.pipeline.gain_counts import expected_in_block
from bayescal.pipeline.selection import Selection
from bayescal.pipeline.solver_choice import with_solvers
from bayescal.reduction.events.blocks import steadied_pairs
from bayescal.reduction.flagging.record import BlockFlags, flagged_block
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
        night: Raw data, once they are reduced by their redundancy.
        reduced_files: Their names in the workspace.
    """

    selection: Selection
    calibrators: dict[str, Calibrator]
    seed: int
    tasks: tuple[Task, ...]
    notes: dict[str, tuple[str, ...]]
    block_memory: float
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
        settings = {name: _settings(selection, each, largest) for name, each in calibrators.items()}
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
            block_memory=max(each.memory for each in settings.values()),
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
        return _without(self.dataset, self.night.lost if self.night else {})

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

    def read(self, task: Task) -> tuple[Visibilities, BlockFlags | None, Boolean | None]:
        """Read what a block needs, and no more.

        Unless its files are reduced, also return what any flaggers find in it, and which gains had
        data before that.
        """
        calibrator, axes, dataset = self.calibrators[task.model], self.axes(task), self.readable
        if self.night:
            return self.night.visibilities(axes, task.pol), None, None
        # Members of a group may be longer than its mean.
        longest = (calibrator.max_baseline or np.inf) + 2 * calibrator.tolerance
        pairs = dataset.pairs_within(longest, placed(calibrator.array, dataset.files.antennas))
        relative, lost = self.selection.relative, {}
        try:
            block = dataset.read(axes, task.pol, pairs, longest)
        except InputError:
            # As in a reduction, a damaged raw file costs only its own times, unless models compete.
            tolerant = relative and len(self.calibrators) == 1
            if not (tolerant and (lost := _damaged(dataset, axes, task.pol, pairs))):
                raise
            if len(lost) == len(dataset.files.files):
                raise
            block = _without(dataset, lost).read(axes, task.pol, pairs, longest)
        flaggers = flaggers_of(relative) if relative else self.selection.flaggers
        expected = expected_in_block(block)
        if self.uses_redundancy and not flaggers:
            return block, None, expected
        block, flags = flagged_block(block, flaggers, dataset.flags)
        block = steadied_pairs(block) if relative else block
        return block, attrs.evolve(flags, lost_files=lost), expected

    def configuration(self, model: str = "") -> Json:
        """Return everything that decides a model's result, in JSON's types."""
        selected = self.selection.configuration(*self.calibrators.values())
        return {
            "calibrator": describe(self.calibrators[model]),
            "seed": self.seed,
            **selected,
            "notes": [*selected["notes"], *self.notes[model]],
        }


def _without(dataset: Dataset, paths: Container[str]) -> Dataset:
    return attrs.evolve(dataset, files=dataset.files.without(paths))


def _damaged(dataset: Dataset, axes: Axes, pol: str, pairs: Integer) -> dict[str, str]:
    """Try each file's part of a block. Return the reasons of those that fail, by path."""
    found = {}
    for file in dataset.files.files:
        if (match(finest_axes(file.axes).times, axes.times, TIME_TOLERANCE) >= 0).any():
            try:
                attrs.evolve(dataset.files, files=(file,)).read(axes, pol, pairs)
            except InputError as error:
                found[str(file.path)] = str(error)
    return found


def _blocks(
    selection: Selection, calibrators: Mapping[str, Calibrator]
) -> tuple[Blocks, list[str]]:
    """Cut the data to suit the solvers. Also return a note if memory has set the size."""
    if next(iter(calibrators.values())).solver.uses_redundancy:
        # This solver stays within memory by leaving out long baselines.
        return Blocks.of(selection.for_redundancy()), []
    wanted = Blocks.of(selection.with_widest_bands(selection.options.block_channels))
    found = wanted.within_memory(
        lambda blocks: max(
            _settings(selection, each, blocks).memory / each.memory_limit
            for each in calibrators.values()
        )
    )
    note = (
        "To stay within the memory_limit, a block has at most {} integrations and {} channels, "
        "in place of {} and {}.".format(*found.shape, *wanted.shape)
    )
    return found, [note] * (found.shape != wanted.shape)


def _settings(selection: Selection, calibrator: Calibrator, blocks: list[Axes]) -> Settings:
    files, solver = selection.dataset.files, calibrator.solver
    raw = selection.raw if solver.uses_redundancy else None
    pairs = raw.representatives if raw else files.pairs
    return solver.settings_for(calibrator, placed(calibrator.array, files.antennas), pairs, blocks)


def _filled(calibrator: Calibrator, settings: Settings) -> Calibrator:
    """Take over what was chosen, but for the sky: each block settles that by its own evidence."""
    chosen = attrs.asdict(settings.spec, recurse=False)
    return attrs.evolve(attrs.evolve(calibrator, **chosen), sky=calibrator.sky)
