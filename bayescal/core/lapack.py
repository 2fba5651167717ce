"""Cholesky factors and inverses within kernels, by routines of LAPACK that numba does not offer.

They are scipy's. Each works in place on C-contiguous matrices of doubles, and only the lower
triangle of a symmetric one counts. To Fortran these are the transposes, with their upper triangles.
"""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, register_jitable

from bayescal.core.data import Real


def _routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """Link by name and not by address, so that the compiled code can be kept on disk."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"bayescal_{name}", address)
    return types.ExternalFunction(f"bayescal_{name}", types.void(*[types.voidptr] * arguments))


_POTRF, _POTRS = _routine("lapack", "dpotrf", 5), _routine("lapack", "dpotrs", 8)
_TRTRI, _LAUUM = _routine("lapack", "dtrtri", 6), _routine("lapack", "dlauum", 5)
_TRMM = _routine("blas", "dtrmm", 11)

# Fortran takes everything by address.
_UPPER, _LEFT, _RIGHT, _NO = (np.array([ord(each)], np.uint8) for each in "ULRN")
_PLUS, _MINUS = np.ones(1), -np.ones(1)
# OpenBLAS inverts a large triangle at a quarter of the speed of its products, so it gets blocks.
_BLOCK = 32


@register_jitable
def _integer(value: int) -> np.ndarray:
    held = np.empty(1, np.int32)
    held[0] = value
    return held


@register_jitable
def factorise(matrix: Real) -> bool:
    """Replace a matrix by its Cholesky factor, and tell whether it is positive definite."""
    size, failure = _integer(len(matrix)).ctypes, _integer(len(matrix))
    _POTRF(_UPPER.ctypes, size, matrix.ctypes, size, failure.ctypes)
    return failure[0] == 0


@register_jitable
def solve(factor: Real, vectors: Real) -> None:
    """Divide each row of `vectors` by the matrix that has this Cholesky factor."""
    size, count = _integer(len(factor)).ctypes, _integer(len(vectors)).ctypes
    failure = _integer(len(factor)).ctypes
    _POTRS(_UPPER.ctypes, size, count, factor.ctypes, size, vectors.ctypes, size, failure)


@register_jitable
def invert(factor: Real) -> None:
    """Replace a Cholesky factor by the inverse of its matrix."""
    size, failure = _integer(len(factor)).ctypes, _integer(len(factor)).ctypes
    upper, no, first = _UPPER.ctypes, _NO.ctypes, factor.ctypes
    for start in range(0, len(factor), _BLOCK):
        done, width = _integer(start).ctypes, _integer(min(_BLOCK, len(factor) - start)).ctypes
        beside, corner = factor[start].ctypes, factor[start, start:].ctypes
        _TRTRI(upper, no, width, corner, size, failure)
        _TRMM(_LEFT.ctypes, upper, no, no, done, width, _PLUS.ctypes, first, size, beside, size)
        _TRMM(_RIGHT.ctypes, upper, no, no, done, width, _MINUS.ctypes, corner, size, beside, size)
    _LAUUM(upper, size, first, size, failure)
