"""The stage that solves each block against the sky."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from bayescal.calibration.cross_phase import solve_cross_phase
from bayescal.calibration.specification import fitted_terms, known_parts
from bayescal.core.cache import Cache
from bayescal.core.data import Boolean, Json, usable
from bayescal.core.progress import Progress, prefixed, silent
from bayescal.formats.autocorrelations import Autos
from bayescal.formats.reading import offline
from bayescal.pipeline.block_reading import Block, Reading
from bayescal.pipeline.feed_record import keep_solved
from bayescal.pipeline.gain_counts import GainCounts
from bayescal.pipeline.plan import Plan, Task
from bayescal.pipeline.workspace import Workspace, outcome_of
from bayescal.reduction.flagging.record import BlockFlags, flag_notes
from bayescal.results import store
from bayescal.results.solution import Solution
from bayescal.smoothing.batches import Mapper

NAMES = "[0-9]*"
"""Matches all that the blocks leave in a workspace, and all that follows from them."""

# Workers take some seconds to start, in which about this many plain fits are done.
_QUICK_BLOCKS = 32
# For so few spans and bands, threads keep two cores as busy as workers would.
_QUICK_SPANS = 2


@contextmanager
def _mapper(threads: int) -> Iterator[Mapper]:
    if threads == 1:
        yield map
        return
    # These settings are global, so one thread would otherwise undo them for another.
    with offline(), threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        yield pool.map


def _flags_of(task: Task) -> str:
    return f"{task.name}-flags"


@attrs.frozen(eq=False)
class BlockStage:
    """A plan's blocks, or the first `count` of them. `Stage` describes the methods.

    Up to `threads` polarisations are solved at once.
    """

    plan: Plan
    workspace: Workspace
    count: int | None = None
    threads: int = 1
    noun = "block"

    @property
    def items(self) -> Sequence[Task]:
        return self.plan.tasks[: self.count]

    @property
    def memory(self) -> float | None:
        models, count = self.plan.calibrators.values(), len(self.items)
        if self._by_span:
            quick = count <= _QUICK_SPANS * len(self.plan.selection.options.pols)
        else:
            quick = count <= len(models) * (2 if any(map(fitted_terms, models)) else _QUICK_BLOCKS)
        return None if quick else self.plan.block_memory

    @property
    def _by_span(self) -> bool:
        """Whether the polarisations of a span and band are read and solved together."""
        return any(self.plan.longest_averages.values())

    @property
    def _own_code(self) -> bool:
        """Whether no sky is computed and no user's flagger runs. Those may not bear threads."""
        relative, models = self.plan.selection.relative, self.plan.calibrators.values()
        stored = all(part.stored_in() for each in models for part in known_parts(each))
        return stored and not (relative and relative.flaggers)

    def finished(self, item: Task) -> bool:
        return self.workspace.finished(item.name)

    def runs(self, items: list[Task]) -> list[list[Task]]:
        """Blocks share the reading of their span, or else the covariance of their polarisation."""
        runs: dict[tuple[object, str], list[Task]] = {}
        for task in items:
            runs.setdefault((task.times if self._by_span else task.pol, task.band), []).append(task)
        return list(runs.values())

    def work(self, items: list[Task], progress: Progress) -> None:
        cache = Cache()
        for tasks in self.runs(items) if self._by_span else ([each] for each in items):
            self.workspace.check_visible()
            if tasks := [each for each in tasks if not self.finished(each)]:
                with _mapper(min(self.threads, len(tasks)) if self._own_code else 1) as mapper:
                    self._work_on(tasks, mapper, None if self._by_span else cache, progress)

    def _work_on(
        self, tasks: list[Task], mapper: Mapper, cache: Cache | None, progress: Progress
    ) -> None:
        plan, reading = self.plan, Reading(self.plan, tasks, mapper)
        progress("Reading the data", None)
        blocks = reading.blocks()

        def solved(task: Task) -> Solution | None:
            # Only one thread reports, for a caller's function need not expect more.
            told = progress if mapper is map or task is tasks[0] else silent
            return self._solved(task, blocks[tasks.index(task)], cache or Cache(), told)

        solutions = [each for each in mapper(solved, tasks) if each is not None]
        if reading.crossed and len(solutions) == 2:
            tie = partial(solve_cross_phase, plan.calibrators[tasks[0].model], plan.readable)
            keep_solved(self.workspace, tasks[1], lambda: tie(*solutions, crossed=reading.crossed))

    def _solved(
        self, task: Task, block: Block | Exception, cache: Cache, progress: Progress
    ) -> Solution | None:
        """Solve a block, and keep the outcome."""
        workspace, calibrator = self.workspace, self.plan.calibrators[task.model]
        path, data, expected, solution = workspace.result(task.name), None, None, None
        journal = path.with_suffix(".journal") if calibrator.sampler.long_running else None
        try:
            if isinstance(block, Exception):
                raise block
            self._keep_beside(task, block)
            expected = block.expected
            solution = calibrator.calibrate(
                data := block.data(),
                seed=self.plan.seed,
                cache=cache,
                progress=prefixed(progress, task.model) if task.model else progress,
                checkpoint=journal,
            )
        except Exception as error:
            warnings = {"warnings": list(data.warnings)} if data and data.warnings else {}
            outcome = outcome_of(error) | warnings
            self._count(task, expected, np.False_)
            self._record_gap(task, outcome)
        else:
            self._count(task, expected, usable(solution.antenna_gains()))
            if block.flags and solution.antenna_chi2 is None:
                # Averaged data get no record of their antennas, which would show these.
                notes = (*flag_notes(block.flags, data), *solution.notes)
                solution = attrs.evolve(solution, notes=notes)
            with workspace.writing() as scratch:
                store.write(scratch / path.name, [solution], labels=[task.label])
        if journal:
            journal.unlink(missing_ok=True)
        return solution

    def _keep_beside(self, task: Task, block: Block) -> None:
        if block.flags:
            self.workspace.note(_flags_of(task), block.flags.to_json())
        if block.autos is not None:
            with self.workspace.writing() as scratch:
                np.save(scratch / self._autos_of(task).name, block.autos)

    def _autos_of(self, task: Task) -> Path:
        return self.workspace.folder / f"{task.name}-autos.npy"

    def autocorrelations(self) -> Iterator[Autos] | None:
        """Give those of the solved blocks, if they were kept, so that no file is read again."""
        if not all(self._autos_of(task).exists() for task in self.solved):
            return None
        return (
            Autos(
                pol=task.pol,
                times=self.plan.axes(task).times,
                freqs=self.plan.axes(task).freqs,
                numbers=self.plan.antennas.numbers,
                values=np.load(self._autos_of(task)),
            )
            for task in self.solved
        )

    def give_up(self, item: Task, reason: str) -> None:
        self._record_gap(item, {"failed": True, "reason": reason, "traceback": None})

    def _count(self, task: Task, expected: Boolean | None, found: Boolean | np.bool_) -> None:
        marks = {} if expected is None else {task.pol: expected}
        found = np.asarray(found if expected is None else found & expected)
        GainCounts(self.workspace).keep(task.name, marks, {task.pol: found})

    def losses(self) -> Json:
        """Return the record of the share of the gains that had data but were not found."""
        names = [task.name for task in self.items]
        expecting = self.plan.reduced_files or names
        return GainCounts(self.workspace).record(expecting, names)

    def _record_gap(self, task: Task, outcome: Json) -> None:
        times = self.plan.axes(task).times[[0, -1]].tolist()
        gap = {"pol": task.pol, "band": task.band, "times_jd": times, **outcome}
        self.workspace.give_up(task.name, gap, self.plan.files_of(task))

    @property
    def solved(self) -> list[Task]:
        """The blocks that have a solution."""
        return [task for task in self.items if self.workspace.result(task.name).exists()]

    @property
    def gaps(self) -> list[Json]:
        """The records of the others."""
        return [gap for task in self.items if (gap := self.workspace.noted(task.name))]

    def flags(self, task: Task) -> BlockFlags | None:
        """Read why a block's data were flagged, if flaggers have judged it."""
        record = self.workspace.noted(_flags_of(task))
        return BlockFlags(**record) if record else None

    def solution(self, task: Task) -> Solution:
        """Read a block's solution."""
        return store.load(self.workspace.result(task.name))[0]
