"""Quicker settings for the processes that are bayescal's own: commands and local workers.

A program that only imports bayescal is left as it is.
"""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

# OpenBLAS's idle threads spin for 2ⁿ cycles before they sleep. Its own n of 28 is a tenth of a
# second after each call, and this is long enough to bridge the calls of one loop.
_SPIN_EXPONENT = "20"
# By their numbers in malloc.h: M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_MALLOC_SETTINGS = {-1: 2**31 - 1, -4: 0, -8: 1}


def tune_process() -> None:
    """Spare this process needless work. It is best called before numpy is imported."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _SPIN_EXPONENT)
    if _UncompiledPyuvdata not in sys.meta_path:
        sys.meta_path.insert(0, _UncompiledPyuvdata)
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Have glibc reuse the memory of large arrays, which it would else return and fault in again.

    That took a fifth of a large job's time.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, value)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep Python from searching what these imports make for cycles, now and again and again."""
    enabled, count = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > count:
            gc.freeze()
        if enabled:
            gc.enable()


class _UncompiledPyuvdata(SourceFileLoader):
    """Imports pyuvdata, if it is ever asked for, with its few numba functions left as numpy code.

    They only number baselines, and compiling them takes 2 s in every process: longer than a whole
    absolute calibration. Numba itself stays on, for our kernels and for plug-ins.
    """

    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == "pyuvdata" else None
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = cls(name, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        with lasting_imports():
            from numba import config

            before, config.DISABLE_JIT = config.DISABLE_JIT, True
            try:
                super().exec_module(module)
            finally:
                config.DISABLE_JIT = before
