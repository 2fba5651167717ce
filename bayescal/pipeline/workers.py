"""Running a stage's pieces of work here, on local processes, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Protocol, TypeVar

from bayescal.core.errors import InputError
from bayescal.core.progress import Progress, silent

# The pieces of a batch share their covariance. Longer ones would leave workers idle at the end.
_LONGEST_BATCH = 25
# A process with the scientific libraries loaded, as the smallest benchmarks measure it.
_BYTES_OF_A_PROCESS = 6e8
# Each worker has a core of its own, so its libraries must not start threads for the others.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)

_Item = TypeVar("_Item")

Pool = Callable[[], AbstractContextManager[tuple[Executor, int]]]
"""Opens an executor, and gives it with its number of workers."""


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


def _default_workers(stage: Stage[_Item]) -> int:
    """Use every core that memory allows."""
    if stage.memory is None:
        return 1
    import loky

    memory = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8e9
    )
    fitting = int(0.7 * memory / (stage.memory + _BYTES_OF_A_PROCESS))
    return max(1, min(loky.cpu_count(), len(stage.items), fitting))


@contextmanager
def _local_pool(workers: int) -> Iterator[tuple[Executor, int]]:
    import loky

    executor = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD)
    try:
        yield executor, workers
    finally:
        executor.shutdown(kill_workers=True)


@contextmanager
def _dask_pool(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask: install bayescal with the extra 'dask'."
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}.") from error
    with client:
        yield client.get_executor(pure=False), max(sum(client.nthreads().values()), 1)


def run(
    stage: Stage[_Item], *, workers: int | None, scheduler: str | None, progress: Progress
) -> None:
    """Finish every piece of a stage."""

    def pending() -> list[_Item]:
        return [item for item in stage.items if not stage.finished(item)]

    workers = workers or _default_workers(stage)
    if workers == 1 and scheduler is None:
        _run_here(stage, progress)
        return
    pool: Pool = partial(_dask_pool, scheduler) if scheduler else partial(_local_pool, workers)
    # A worker that dies takes its batch along. What is left gets a second try, and then a try
    # by itself, so that a piece which kills workers sinks no other.
    for _ in range(2):
        if items := pending():
            _run_on(pool, stage, items, progress)
    for item in pending():
        death = _run_on(pool, stage, [item], progress)
        if not stage.finished(item):
            stage.give_up(
                item, f"Its worker was lost three times, perhaps short of memory ({death})."
            )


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


def _run_on(pool: Pool, stage: Stage[_Item], items: list[_Item], progress: Progress) -> str | None:
    """Return the error by which a worker was lost, if one was."""
    total = len(stage.items)
    with pool() as (executor, workers):
        size = min(-(-len(items) // (2 * workers)), _LONGEST_BATCH)
        futures: list[Future[None]] = [
            executor.submit(stage.work, run[start : start + size], silent)
            for run in stage.runs(items)
            for start in range(0, len(run), size)
        ]
        while wait(futures, timeout=0.5).not_done:
            items = [item for item in items if not stage.finished(item)]
            done = total - len(items)
            progress(f"{done} of {total} {stage.noun}s done", done / total)
        errors = [
            future.exception()
            for future in futures
            if not future.cancelled() and future.exception()
        ]
    for error in errors:
        if isinstance(error, InputError | OSError):
            raise error
    return repr(errors[0])[:200] if errors else None
