"""The stage that solves each block against the sky."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.calibration.specification import fitted_terms
from bayescal.core.cache import Cache
from bayescal.core.data import Boolean, Json, usable
from bayescal.core.progress import Progress, prefixed
from bayescal.pipeline.gain_counts import GainCounts
from bayescal.pipeline.plan import Plan, Task
from bayescal.pipeline.workspace import Workspace, outcome_of
from bayescal.reduction.flagging.record import BlockFlags, flag_notes
from bayescal.results import store
from bayescal.results.solution import Solution

NAMES = "[0-9]*"
"""Matches all that the blocks leave in a workspace, and all that follows from them."""

# Workers take some seconds to start, in which about this many plain fits are done.
_QUICK_BLOCKS = 32


def _flags_of(task: Task) -> str:
    return f"{task.name}-flags"


@attrs.frozen(eq=False)
class BlockStage:
    """A plan's blocks, or the first `count` of them. `Stage` describes the methods."""

    plan: Plan
    workspace: Workspace
    count: int | None = None
    noun = "block"

    @property
    def items(self) -> Sequence[Task]:
        return self.plan.tasks[: self.count]

    @property
    def memory(self) -> float | None:
        models = self.plan.calibrators.values()
        quick = len(self.items) <= len(models) * (
            2 if any(map(fitted_terms, models)) else _QUICK_BLOCKS
        )
        return None if quick else self.plan.block_memory

    def finished(self, item: Task) -> bool:
        return self.workspace.finished(item.name)

    def runs(self, items: list[Task]) -> list[list[Task]]:
        """Consecutive blocks of one band and polarisation share their covariance."""
        return [
            list(run) for _, run in itertools.groupby(items, lambda task: (task.pol, task.band))
        ]

    def work(self, items: list[Task], progress: Progress) -> None:
        cache, plan, workspace = Cache(), self.plan, self.workspace
        for task in items:
            workspace.check_visible()
            if self.finished(task):
                continue
            path, calibrator = workspace.result(task.name), plan.calibrators[task.model]
            journal = path.with_suffix(".journal") if calibrator.sampler.long_running else None
            data, expected = None, None
            try:
                data, flags, expected = plan.read(task)
                if flags:
                    workspace.note(_flags_of(task), flags.to_json())
                solution = calibrator.calibrate(
                    data,
                    seed=plan.seed,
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
                if flags and solution.antenna_chi2 is None:
                    # Averaged data get no record of their antennas, which would show these.
                    notes = (*flag_notes(flags, data), *solution.notes)
                    solution = attrs.evolve(solution, notes=notes)
                with workspace.writing() as scratch:
                    store.write(scratch / path.name, [solution], labels=[task.label])
            if journal:
                journal.unlink(missing_ok=True)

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
