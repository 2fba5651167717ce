"""Running a stage's pieces of work here, or on a pool of workers that may be lost."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import closing
from functools import partial
from typing import Protocol, TypeVar

from bayescal.core.errors import InputError
from bayescal.core.progress import Progress, silent
from bayescal.pipeline.dask_pool import DaskPool
from bayescal.pipeline.local_pool import LocalPool, workers_that_fit

# The pieces of a batch share their covariance. Longer ones would leave workers idle at the end.
_LONGEST_BATCH = 25

_Item = TypeVar("_Item")


class Pool(Protocol):
    """Workers. One that is lost fails only the call that it was making."""

    @property
    def workers(self) -> int:
        """How many there are now."""

    @property
    def room(self) -> float:
        """How many unfinished calls it takes."""

    def submit(self, call: Callable[[], None]) -> Future[None]:
        """Hand a call to a worker."""

    def obstacle(self) -> str | None:
        """Say what keeps all calls waiting, if anything does. Fail if that has lasted too long."""

    def close(self) -> None:
        """Let go of the workers."""


class Stage(Protocol[_Item]):
    """Pieces of work that do not depend on each other, and leave their outcomes on disk."""

    @property
    def noun(self) -> str:
        """What one piece is called."""

    @property
    def items(self) -> Sequence[_Item]:
        """The pieces."""

    @property
    def memory(self) -> float | None:
        """The bytes that one piece needs; None if all are done before workers could start."""

    def finished(self, item: _Item) -> bool:
        """Tell whether a piece has an outcome."""

    def runs(self, items: list[_Item]) -> list[list[_Item]]:
        """Group the pieces that are quicker if one worker does them in a row."""

    def work(self, items: list[_Item], progress: Progress) -> None:
        """Do those that are not finished. This is what a worker runs."""

    def give_up(self, item: _Item, reason: str) -> None:
        """Record that a piece failed."""


def run(
    stage: Stage[_Item], *, workers: int | None, scheduler: str | None, progress: Progress
) -> None:
    """Finish every piece of a stage."""
    if not (items := [item for item in stage.items if not stage.finished(item)]):
        return
    if not workers:
        memory = stage.memory
        workers = 1 if memory is None else min(workers_that_fit(memory), len(stage.items))
    if workers == 1 and scheduler is None:
        _run_here(stage, progress)
        return
    pool: Pool = DaskPool(scheduler) if scheduler else LocalPool(workers)
    with closing(pool):
        _run_on(pool, stage, items, progress)


def _run_here(stage: Stage[_Item], progress: Progress) -> None:
    items, done = list(stage.items), 0

    def numbered(step: str, fraction: float | None) -> None:
        nonlocal done
        while done < len(items) - 1 and stage.finished(items[done]):
            done += 1
        progress(
            f"{stage.noun.capitalize()} {done + 1} of {len(items)}: {step}",
            (done + (fraction or 0) / 2) / len(items),
        )

    for batch in stage.runs(items):
        stage.work(batch, numbered if len(items) > 1 else progress)


def _run_on(pool: Pool, stage: Stage[_Item], items: list[_Item], progress: Progress) -> None:
    """Give a piece that loses its worker two more tries, while the others go on as before.

    The last try waits until nothing else runs, in case memory was short.
    """
    size = min(-(-len(items) // (2 * max(pool.workers, 1))), _LONGEST_BATCH)
    waiting = deque(
        run[start : start + size] for run in stage.runs(items) for start in range(0, len(run), size)
    )
    lost_once, lost_twice = list[_Item](), list[_Item]()

    def tell() -> None:
        nonlocal items
        items = [item for item in items if not stage.finished(item)]
        done, total = len(stage.items) - len(items), len(stage.items)
        progress(pool.obstacle() or f"{done} of {total} {stage.noun}s done", done / total)

    for (first, *rest), _ in _losses(pool, stage, waiting, tell):
        waiting.extend([rest] if rest else [])
        if first in lost_once:
            lost_twice.append(first)
        else:
            lost_once.append(first)
            waiting.append([first])
    for item in lost_twice:
        for _, death in _losses(pool, stage, deque([[item]]), tell):
            stage.give_up(
                item, f"Its worker was lost three times, perhaps short of memory ({death})."
            )


def _losses(
    pool: Pool, stage: Stage[_Item], waiting: deque[list[_Item]], tell: Callable[[], None]
) -> Iterator[tuple[list[_Item], str]]:
    """Run batches, which may be added to. Yield what is left of each that fails, with the cause."""
    running: dict[Future[None], list[_Item]] = {}
    while waiting or running:
        while waiting and len(running) < pool.room:
            batch = waiting.popleft()
            running[pool.submit(partial(stage.work, batch, silent))] = batch
        tell()
        wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
        for future in [each for each in running if each.done()]:
            error = CancelledError() if future.cancelled() else future.exception()
            if isinstance(error, ImportError):
                raise InputError(
                    f"{str(error).rstrip('.')}. Every worker needs the same bayescal and plug-ins "
                    "as this run. Install them, and start the workers again."
                ) from error
            if isinstance(error, InputError | OSError):
                raise error
            if left := [item for item in running.pop(future) if not stage.finished(item)]:
                yield left, repr(error)[:200]
