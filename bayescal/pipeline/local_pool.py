"""Workers on this machine."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import TYPE_CHECKING

from bayescal.core.startup import tune_process

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

# A process with the scientific libraries loaded, as the smallest benchmarks measure it.
_BYTES_OF_A_PROCESS = 6e8
# Each worker has a core of its own, so its libraries must not start threads for the others.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# In s. A worker outlives its parent by no more than this.
_WATCH_INTERVAL = 0.2


def workers_that_fit(memory: float) -> int:
    """Use every core that memory allows, if a piece of work needs this many bytes."""
    import loky

    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(1, min(loky.cpu_count(), int(0.7 * total / (memory + _BYTES_OF_A_PROCESS))))


def _die_with(parent: int) -> None:
    """End this process when its parent has ended, even by a signal that allows no farewell."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_INTERVAL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _begin(parent: int) -> None:
    tune_process()
    _die_with(parent)


class LocalPool:
    """Processes that are started when needed. `Pool` describes the methods.

    Each has an executor of its own, because an executor that loses one process ends all others.
    """

    def __init__(self, workers: int) -> None:
        self.workers = self.room = workers
        self._latest: dict[ProcessPoolExecutor, Future[None]] = {}

    def submit(self, call: Callable[[], None]) -> Future[None]:
        import loky

        for idle in [executor for executor, future in self._latest.items() if future.done()]:
            with suppress(BrokenExecutor):
                self._latest[idle] = future = idle.submit(call)
                return future
            idle.shutdown(kill_workers=True)
            del self._latest[idle]
        fresh = loky.ProcessPoolExecutor(
            1, env=_ONE_THREAD, initializer=_begin, initargs=(os.getpid(),)
        )
        self._latest[fresh] = future = fresh.submit(call)
        return future

    def obstacle(self) -> str | None:
        return None

    def close(self) -> None:
        while self._latest:
            self._latest.popitem()[0].shutdown(kill_workers=True)
