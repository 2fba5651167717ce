"""The stage that solves each block against the sky."""

import itertools
from collections.abc import Sequence

import attrs

from bayescal.calibration.settings import fitted_terms
from bayescal.core.cache import Cache
from bayescal.core.data import Json
from bayescal.core.progress import Progress
from bayescal.formats import atomic
from bayescal.pipeline.plan import Plan, Task
from bayescal.pipeline.workspace import Workspace, outcome_of
from bayescal.results import store
from bayescal.results.solution import Solution

NAMES = "[0-9]*"
"""Matches all that the blocks leave in a workspace, and all that follows from them."""

_QUICK_BLOCKS = 32


@attrs.frozen(eq=False)
class BlockStage:
    """A plan's blocks. `Stage` describes the methods."""

    plan: Plan
    workspace: Workspace
    noun = "block"

    @property
    def items(self) -> Sequence[Task]:
        return self.plan.tasks

    @property
    def memory(self) -> float | None:
        quick = len(self.items) <= (2 if fitted_terms(self.plan.calibrator) else _QUICK_BLOCKS)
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
            path = workspace.result(task.name)
            journal = path.with_suffix(".journal") if plan.calibrator.sampler.long_running else None
            try:
                solution = plan.calibrator.calibrate(
                    plan.read(task),
                    seed=plan.seed,
                    cache=cache,
                    progress=progress,
                    checkpoint=journal,
                )
            except Exception as error:
                self._record_gap(task, outcome_of(error))
            else:
                with atomic.staged(workspace.folder) as scratch:
                    store.write(scratch / path.name, [solution], labels=[task.band])
            if journal:
                journal.unlink(missing_ok=True)

    def give_up(self, item: Task, reason: str) -> None:
        self._record_gap(item, {"failed": True, "reason": reason, "traceback": None})

    def _record_gap(self, task: Task, outcome: Json) -> None:
        times = self.plan.axes(task).times[[0, -1]].tolist()
        self.workspace.note(
            task.name, {"pol": task.pol, "band": task.band, "times_jd": times, **outcome}
        )

    @property
    def solved(self) -> list[Task]:
        """The blocks that have a solution."""
        return [task for task in self.items if self.workspace.result(task.name).exists()]

    @property
    def gaps(self) -> list[Json]:
        """The records of the others."""
        return [gap for task in self.items if (gap := self.workspace.noted(task.name))]

    def solution(self, task: Task) -> Solution:
        """Read a block's solution."""
        return store.load(self.workspace.result(task.name))[0]
