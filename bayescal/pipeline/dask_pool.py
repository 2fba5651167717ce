"""Workers on a Dask cluster, which may be absent or have other code."""

import hashlib
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.results import store

# In s: time for a worker to start, or for its nanny to replace it. Dask's configuration, under
# this key, sets a longer one for workers that wait in a queue.
_PATIENCE, _PATIENCE_KEY = 60, "bayescal.worker-timeout"


@cache
def edition() -> dict[str, str]:
    """Return the versions of bayescal and its plug-ins. The source tells unreleased ones apart."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = store.own_versions()
    return versions | {"bayescal": f"{versions['bayescal']} (source {digest.hexdigest()[:8]})"}


def _guarded(call: Callable[[], None]) -> Callable[[], None]:
    """Wrap a call so that a scheduler or a worker without bayescal can still unpack it.

    A local function travels whole, and the call stays in bytes until the worker has been checked.
    """
    import cloudpickle

    packed, wanted = cloudpickle.dumps(call), edition()

    def bayescal_work() -> None:
        import pickle
        import socket

        try:
            from bayescal.pipeline import dask_pool

            found = dask_pool.edition()
        except ImportError:
            found = {}
        for name, version in wanted.items():
            if found.get(name) != version:
                raise ImportError(
                    f"The Dask worker on {socket.gethostname()} lacks {name} {version}"
                    + (f", and has {found[name]}." if name in found else ".")
                )
        pickle.loads(packed)()

    return bayescal_work


class DaskPool:
    """The cluster of the scheduler at an address. `Pool` describes the methods."""

    # An adaptive cluster grows only if it sees all the work.
    room = math.inf

    def __init__(self, address: str) -> None:
        try:
            from dask import config, utils
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "--scheduler needs Dask: install bayescal with the extra 'dask'."
            ) from error
        try:
            self._patience = utils.parse_timedelta(config.get(_PATIENCE_KEY, _PATIENCE))
        except (ValueError, KeyError) as error:
            raise InputError(f"Dask's setting {_PATIENCE_KEY} must be a time, as 2h.") from error
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}.") from error
        self._address, self._last_seen = address, time.monotonic()
        self._executor = self._client.get_executor(pure=False)

    @property
    def workers(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost() from error

    def _lost(self) -> InputError:
        return InputError(
            f"The Dask scheduler at {self._address} no longer answers. Start it again, and pass "
            "--resume."
        )

    def submit(self, call: Callable[[], None]) -> Future[None]:
        if self._client.status != "running":
            raise self._lost()
        return self._executor.submit(_guarded(call))

    def obstacle(self) -> str | None:
        if self.workers:
            self._last_seen = time.monotonic()
            return None
        absent = f"No Dask worker is connected to {self._address}"
        if time.monotonic() - self._last_seen > self._patience:
            raise InputError(
                f"{absent}, after {self._patience:g} s. Start some and pass --resume, or wait "
                "longer with DASK_BAYESCAL__WORKER_TIMEOUT=2h."
            )
        return f"{absent}. Waiting up to {self._patience:g} s for one"

    def close(self) -> None:
        self._client.close()
