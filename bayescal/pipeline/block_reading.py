"""From the files to what a solver is given: flagged, freed of events, and averaged if large."""

from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from bayescal.calibration.averaging import Averager, shortest
from bayescal.calibration.cross_phase import cross_hands
from bayescal.calibration.relative import flaggers_of
from bayescal.core.data import Boolean, Real, Visibilities
from bayescal.core.errors import NoDataError
from bayescal.pipeline.block_source import BlockSource
from bayescal.pipeline.gain_counts import expected_in_block
from bayescal.pipeline.plan import Plan, Task
from bayescal.reduction.events.blocks import events_in, steadied_pairs
from bayescal.reduction.events.finding import Events
from bayescal.reduction.flagging.record import BlockFlags, flagged_block
from bayescal.smoothing.batches import Mapper


@attrs.frozen(kw_only=True, eq=False)
class Block:
    """What was read for a task.

    Attributes:
        data: Gives it, once. It fails if there is nothing to solve.
        flags: What any flaggers found, unless the files are reduced.
        expected: Marks the gains that had data before that.
        autos: Shape (time, frequency, antenna): the autocorrelations, if the data are raw.
    """

    data: Callable[[], Visibilities]
    flags: BlockFlags | None = None
    expected: Boolean | None = None
    autos: Real | None = None


class Reading:
    """Reads the blocks of some `tasks` that differ only in polarisation, in one pass.

    Attributes:
        crossed: The cross-hands of the shortest baselines, if the pass has gathered them.
    """

    def __init__(self, plan: Plan, tasks: Sequence[Task], mapper: Mapper) -> None:
        self._plan, self._tasks, self._mapper = plan, tasks, mapper
        self.crossed: list[Visibilities] | None = None

    def blocks(self) -> list[Block | Exception]:
        """Return each task's block, or what kept it from being read."""
        plan, task = self._plan, self._tasks[0]
        if night := plan.night:
            axes = plan.axes(task)
            return [Block(data=partial(night.visibilities, axes, each.pol)) for each in self._tasks]
        source, dataset = plan.source(task), plan.dataset
        takers = [_Taker(plan, each, source) for each in self._tasks]
        lengths = np.hypot(*plan.antennas.baselines(source.pairs)[:, :2].T)
        short = shortest(np.where(lengths > 0, lengths, np.inf), plan.axes(task))
        self.crossed = [] if len(takers) > 1 else None
        for rows in source.pieces:
            list(self._mapper(lambda take: take(), [each.reading(rows) for each in takers]))
            if self.crossed is not None:
                try:
                    pieces = (source.stored(pol, rows, short) for pol in cross_hands(dataset))
                    self.crossed += map(dataset.flags.applied, pieces)
                except Exception:
                    # The stage for the feeds will try again, and say what is wrong.
                    self.crossed = None
        source.reopen()
        return [each.block() for each in takers]


class _Taker:
    """Takes in the pieces of one block."""

    def __init__(self, plan: Plan, task: Task, source: BlockSource) -> None:
        self._plan, self._task, self._source = plan, task, source
        self._runs, relative = plan.runs(task), plan.selection.relative
        self._flaggers = flaggers_of(relative) if relative else plan.selection.flaggers
        self._flags, self._expected, self._autos = list[BlockFlags](), list[Boolean](), list[Real]()
        self._averager: Averager | None = None
        self._error: Exception | None = None

    def reading(self, rows: range) -> Callable[[], None]:
        """Read a piece, and return the rest of the work on it, which another thread may do."""
        stored = self._guarded(lambda: self._source.stored(self._task.pol, rows))

        def take() -> None:
            if stored:
                self._guarded(partial(self._take, rows, stored))

        return take

    def _guarded(self, action: Callable[[], Visibilities | None]) -> Visibilities | None:
        try:
            return None if self._error else action()
        except Exception as error:
            self._error = error
            return None

    def _take(self, rows: range, stored: Visibilities) -> None:
        piece = self._source.completed(stored)
        self._expected.append(expected_in_block(piece))
        if self._plan.selection.relative:
            self._autos.append(stored.autocorrelations().astype(np.float32))
        if self._flaggers or not self._plan.uses_redundancy:
            piece, flags = flagged_block(piece, self._flaggers, self._plan.dataset.flags)
            self._flags.append(flags)
        if self._runs is None:
            self._whole = piece
        else:
            self._average(rows, attrs.evolve(piece, relative_gains=None))

    def _average(self, rows: range, piece: Visibilities) -> None:
        plan, piece = self._plan, attrs.evolve(piece, antennas=self._plan.antennas)
        if self._runs is not None and not self._averager and piece.nsamples.any():
            calibrator = plan.calibrators[self._task.model]
            self._averager = Averager(calibrator, plan.axes(self._task), self._runs, piece)
        if self._averager:
            self._averager.add(rows, piece)

    def block(self) -> Block | Exception:
        """Return the block, once all of its pieces are in."""
        flags = BlockFlags.joined(self._flags) if self._flags and not self._error else None
        return self._error or Block(
            data=self._data,
            flags=flags and attrs.evolve(flags, lost_files=dict(self._source.lost)),
            expected=np.concatenate(self._expected),
            autos=np.concatenate(self._autos) if self._autos else None,
        )

    def _data(self) -> Visibilities:
        if self._runs is None:
            whole = self._whole
            return (
                steadied_pairs(whole, events_in(whole)) if self._plan.selection.relative else whole
            )
        if self._averager and (events := events_in(self._averager.short())).warnings:
            self._average_again(events)
        averager, self._averager = self._averager, None
        if not averager:
            raise NoDataError(f"All {self._task.pol} data in this band and time span are flagged.")
        return averager.averages(events)

    def _average_again(self, events: Events) -> None:
        """An event shows only once the data about it are in the sums, so it costs a second pass."""
        self._averager, source = None, self._plan.source(self._task)
        for rows in source.pieces:
            piece = source.completed(source.stored(self._task.pol, rows))
            piece, _ = flagged_block(piece, self._flaggers, self._plan.dataset.flags)
            self._average(rows, steadied_pairs(piece, events, slice(rows.start, rows.stop)))
