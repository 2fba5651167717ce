"""Loops that numba compiles when they are first called, and keeps on disk for later runs."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar, cast

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Sums may be reordered, so that they use vector instructions. NaN and infinity keep their meaning.
_LIBERTIES = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function of arrays and numbers. It lets other threads run, and checks no index.

    Each new combination of types and layouts is compiled anew, so callers keep to few. One kernel
    cannot call another.
    """

    @cache
    def compiled() -> Callable[_Arguments, _Result]:
        import numba

        options = {"nogil": True, "fastmath": _LIBERTIES, "error_model": "numpy"}
        try:
            found = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package's folder nor the user's cache can be written.
            found = numba.njit(**options)(function)
        return cast(Callable[_Arguments, _Result], found)

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return compiled()(*args, **kwargs)

    return call
