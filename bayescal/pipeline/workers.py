"""Running blocks here, on local processes, or on a Dask cluster."""

import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from bayescal.calibration.settings import fitted_terms
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.pipeline.plan import Plan, Task
from bayescal.pipeline.workspace import Workspace

_LONGEST_BATCH = 25
_QUICK_BLOCKS = 32
# Each worker has a core of its own, so its libraries must not start threads for the others.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)

Pool = Callable[[], AbstractContextManager[tuple[Executor, int]]]
"""Opens an executor, and gives it with its number of workers."""


def default_workers(plan: Plan) -> int:
    """Use every core that memory allows, unless starting workers would cost more than it saves."""
    import loky

    if len(plan.tasks) <= (2 if fitted_terms(plan.calibrator) else _QUICK_BLOCKS):
        return 1
    memory = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8e9
    )
    return max(
        1, min(loky.cpu_count(), len(plan.tasks), int(0.7 * memory / (plan.block_memory + 6e8)))
    )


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
    plan: Plan, workspace: Workspace, *, workers: int, scheduler: str | None, progress: Progress
) -> None:
    """Finish every block of the plan."""

    def pending() -> list[Task]:
        return [task for task in plan.tasks if not workspace.finished(task)]

    if workers == 1 and scheduler is None:
        _run_here(plan, workspace, progress)
        return
    pool: Pool = partial(_dask_pool, scheduler) if scheduler else partial(_local_pool, workers)
    # A worker that dies takes its batch along. What is left gets a second try, and then a try
    # by itself, so that a block which kills workers sinks no other.
    for _ in range(2):
        if tasks := pending():
            _run_on(pool, plan, workspace, tasks, progress)
    for task in pending():
        death = _run_on(pool, plan, workspace, [task], progress)
        if not workspace.finished(task):
            workspace.record_gap(
                plan,
                task,
                f"Its worker was lost three times, perhaps short of memory ({death}).",
                failed=True,
            )


def _run_here(plan: Plan, workspace: Workspace, progress: Progress) -> None:
    total = len(plan.tasks)

    def numbered(batch: list[Task]) -> Progress:
        def report(stage: str, fraction: float | None) -> None:
            while len(batch) > 1 and workspace.finished(batch[0]):
                batch.pop(0)
            progress(
                f"Block {batch[0].number + 1} of {total}: {stage}",
                (batch[0].number + (fraction or 0) / 2) / total,
            )

        return report if total > 1 else progress

    for batch in _batches(list(plan.tasks), total):
        workspace.solve(plan, batch, numbered(list(batch)))


def _batches(tasks: list[Task], size: int) -> list[list[Task]]:
    """Group consecutive blocks of one band and polarisation, which share their covariance."""
    runs = [list(run) for _, run in itertools.groupby(tasks, lambda task: (task.pol, task.band))]
    return [run[start : start + size] for run in runs for start in range(0, len(run), size)]


def _run_on(
    pool: Pool, plan: Plan, workspace: Workspace, tasks: list[Task], progress: Progress
) -> str | None:
    """Return the error by which a worker was lost, if one was."""
    with pool() as (executor, workers):
        size = min(-(-len(tasks) // (2 * workers)), _LONGEST_BATCH)
        futures: list[Future[None]] = [
            executor.submit(workspace.solve, plan, batch) for batch in _batches(tasks, size)
        ]
        while wait(futures, timeout=0.5).not_done:
            tasks = [task for task in tasks if not workspace.finished(task)]
            done = len(plan.tasks) - len(tasks)
            progress(f"{done} of {len(plan.tasks)} blocks done", done / len(plan.tasks))
        errors = [
            future.exception()
            for future in futures
            if not future.cancelled() and future.exception()
        ]
    for error in errors:
        if isinstance(error, InputError | OSError):
            raise error
    return repr(errors[0])[:200] if errors else None
