"""One PolyChord run, as a script. It asks its parent for every likelihood."""

import json
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri


def main(descriptor: int, options: dict[str, Any]) -> None:
    """Run in the current folder, and leave chains/run.txt and evidence.json there."""
    import pypolychord
    from pypolychord.settings import PolyChordSettings

    parent, ndim = Connection(descriptor), options.pop("ndim")
    settings = PolyChordSettings(
        ndim,
        0,
        # The Fortran code cuts long paths short, so this one is relative.
        base_dir="chains",
        file_root="run",
        # Resuming is on by default, and would return the evidence of an earlier run.
        read_resume=False,
        write_resume=False,
        write_live=False,
        write_dead=False,
        write_prior=False,
        do_clustering=False,
        feedback=0,
        **options,
    )

    def log_likelihood(point: Any) -> tuple[float, list[float]]:
        parent.send_bytes(np.asarray(point, dtype=float).tobytes())
        value = float(np.frombuffer(parent.recv_bytes())[0])
        return value if value > settings.logzero else float(settings.logzero), []

    def prior(cube: Any) -> Any:
        return ndtri(np.clip(cube, 1e-300, 1 - 1e-16))

    output = pypolychord.run_polychord(log_likelihood, ndim, 0, settings, prior)
    Path("evidence.json").write_text(json.dumps([output.logZ, output.logZerr]))


if __name__ == "__main__":
    main(int(sys.argv[1]), json.loads(sys.argv[2]))
