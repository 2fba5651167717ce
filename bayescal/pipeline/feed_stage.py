"""The stage that solves for the phase between the two feeds, once both have their gains."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from bayescal.calibration.cross_phase import CrossPhase, cross_hands, solve_cross_phase
from bayescal.core.progress import Progress
from bayescal.pipeline.block_stage import BlockStage
from bayescal.pipeline.plan import Task
from bayescal.pipeline.workspace import outcome_of
from bayescal.results.solution import Solution

# Fewer pairs of blocks are done before workers could start. Each reads a bounded part of the data,
# which fits in this many bytes.
_QUICK_BLOCKS = 16
_MEMORY = 1e9

_Pair = tuple[Task, Task]


def _name(pair: _Pair) -> str:
    return f"{pair[1].name}-feeds"


@attrs.frozen(eq=False)
class FeedStage:
    """Pairs of solved blocks that differ only in polarisation. `Stage` describes the methods."""

    blocks: BlockStage
    noun = "block"

    @cached_property
    def _pairs(self) -> dict[tuple[str, range], _Pair]:
        found: dict[tuple[str, range], list[Task]] = {}
        for task in self.blocks.solved:
            found.setdefault((task.band, task.times), []).append(task)
        return {key: (tasks[0], tasks[1]) for key, tasks in found.items() if len(tasks) == 2}

    @cached_property
    def _possible(self) -> bool:
        return bool(cross_hands(self.blocks.plan.dataset))

    @property
    def items(self) -> Sequence[_Pair]:
        return list(self._pairs.values()) if self._possible else []

    @property
    def memory(self) -> float | None:
        return None if len(self.items) <= _QUICK_BLOCKS else _MEMORY

    def finished(self, item: _Pair) -> bool:
        return self.blocks.workspace.finished(_name(item))

    def runs(self, items: list[_Pair]) -> list[list[_Pair]]:
        return [items]

    def work(self, items: list[_Pair], progress: Progress) -> None:
        plan = self.blocks.plan
        for pair in items:
            self.blocks.workspace.check_visible()
            if self.finished(pair):
                continue
            progress("Solving for the phase between the feeds", None)
            try:
                solutions = map(self.blocks.solution, pair)
                found = solve_cross_phase(
                    plan.calibrators[pair[0].model], plan.readable, *solutions
                )
            except Exception as error:
                self.give_up(pair, outcome_of(error)["reason"])
            else:
                self._record(pair, found, failed=False)

    def give_up(self, item: _Pair, reason: str) -> None:
        self._record(item, CrossPhase.unsolved(f"its fit failed ({reason})"), failed=True)

    def _record(self, pair: _Pair, found: CrossPhase, *, failed: bool) -> None:
        record = {"failed": failed, "note": found.note}
        if found.phase is not None and found.std is not None:
            record |= {"phase": found.phase.tolist(), "std": found.std.tolist()}
        self.blocks.workspace.note(_name(pair), record)

    def solution(self, task: Task) -> Solution:
        """Read a block's solution, with what is known of the phase between its feeds."""
        solution = self.blocks.solution(task)
        if (pair := self._pairs.get((task.band, task.times))) is None:
            return solution
        if (record := self.blocks.workspace.noted(_name(pair))) is None:
            return CrossPhase.without_data().applied(solution)
        arrays = {key: np.array(record[key]) for key in ("phase", "std") if key in record}
        return CrossPhase(note=record["note"], **arrays).applied(solution)
