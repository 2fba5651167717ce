"""The stage that solves for the phase between the two feeds, once both have their gains."""

from collections.abc import Sequence
from functools import cached_property, partial

import attrs

from bayescal.calibration.cross_phase import CrossPhase, cross_hands, solve_cross_phase
from bayescal.core.progress import Progress
from bayescal.pipeline.block_stage import BlockStage
from bayescal.pipeline.feed_record import keep_failure, keep_solved, kept_phase, record_name
from bayescal.pipeline.plan import Task
from bayescal.results.solution import Solution

# Fewer pairs of blocks are done before workers could start. Each reads a bounded part of the data,
# which fits in this many bytes.
_QUICK_BLOCKS = 16
_MEMORY = 1e9

_Pair = tuple[Task, Task]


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
        return self.blocks.workspace.finished(record_name(item[1]))

    def runs(self, items: list[_Pair]) -> list[list[_Pair]]:
        return [items]

    def work(self, items: list[_Pair], progress: Progress) -> None:
        for pair in items:
            self.blocks.workspace.check_visible()
            if not self.finished(pair):
                progress("Solving for the phase between the feeds", None)
                keep_solved(self.blocks.workspace, pair[1], partial(self._solved, pair))

    def _solved(self, pair: _Pair) -> CrossPhase:
        plan, solutions = self.blocks.plan, map(self.blocks.solution, pair)
        return solve_cross_phase(plan.calibrators[pair[0].model], plan.readable, *solutions)

    def give_up(self, item: _Pair, reason: str) -> None:
        keep_failure(self.blocks.workspace, item[1], reason)

    def solution(self, task: Task) -> Solution:
        """Read a block's solution, with what is known of the phase between its feeds."""
        solution = self.blocks.solution(task)
        if (pair := self._pairs.get((task.band, task.times))) is None:
            return solution
        return kept_phase(self.blocks.workspace, pair[1]).applied(solution)
