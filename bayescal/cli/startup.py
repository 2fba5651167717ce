"""A quicker start for the commands that read visibilities."""

import sys


def import_pyuvdata_uncompiled() -> None:
    """Import pyuvdata with its few numba functions left as numpy code.

    They only number baselines, and compiling them takes 2 s in every process: longer than a whole
    absolute calibration. Numba itself stays on, for plug-ins.
    """
    if "pyuvdata" in sys.modules:
        return
    from numba import config

    before, config.DISABLE_JIT = config.DISABLE_JIT, True
    try:
        import pyuvdata  # noqa: F401
    finally:
        config.DISABLE_JIT = before
