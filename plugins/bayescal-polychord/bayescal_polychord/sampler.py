"""The adapter.

PolyChord aborts its process if it is run again after an exception, so each run has a process of
its own. The likelihood stays in this one and answers through a pipe: nothing needs pickling, and
errors, progress and checkpoints work as they do for any sampler.
"""

import importlib.util
import json
import multiprocessing
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from bayescal import BayescalError, InputError, Problem, Progress, Sampler, Samples, fields

_LOG_ZERO = -1e30


@attrs.frozen(kw_only=True)
class PolyChord(Sampler):
    """Nested slice sampling with PolyChord.

    Attributes:
        live_points: The error of ln Z falls as their square root. At least twice the number
            of parameters are used.
        repeats: Slice steps between live points. The default is the number of parameters, which
            is enough where the posterior is close to the prior.
        tolerance: Stop when the live points hold less than this fraction of the evidence.
    """

    live_points: int = fields.integer(default=150, minimum=10)
    repeats: int | None = fields.integer(default=None, minimum=1)
    tolerance: float = fields.quantity(default=0.05, within=(1e-6, 1))

    def __attrs_post_init__(self) -> None:
        if importlib.util.find_spec("pypolychord") is None:
            raise InputError(
                "PolyChord needs pypolychord, which is not on PyPI and is licensed for "
                "non-commercial use. With a Fortran compiler at hand, run: "
                "pip install git+https://github.com/PolyChord/PolyChordLite"
            )

    def sample(self, problem: Problem, *, seed: int, progress: Progress) -> Samples:
        settings: dict[str, Any] = {
            "ndim": problem.ndim,
            "nlive": max(self.live_points, 2 * problem.ndim),
            "num_repeats": self.repeats or max(problem.ndim, 10),
            "precision_criterion": self.tolerance,
            "logzero": _LOG_ZERO,
            "seed": seed % (2**31 - 1),
        }
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            allowed = _serve(problem, settings, folder, progress)
            log_evidence, error = json.loads((folder / "evidence.json").read_text())
            table = np.loadtxt(folder / "chains" / "run.txt", ndmin=2)
        table = table[table[:, 0] > 0]
        # PolyChord skips forbidden points when it draws its first live points, and takes the rest
        # for the whole prior. The share that it kept restores the evidence.
        live = settings["nlive"]
        share = live / (np.flatnonzero(allowed)[live - 1] + 1)
        return Samples(
            points=table[:, 2:],
            log_weights=np.log(table[:, 0]),
            log_evidence=log_evidence + np.log(share),
            log_evidence_error=np.sqrt(error**2 + (1 - share) / live),
            diagnostics={"likelihood_calls": len(allowed)},
        )


def _serve(
    problem: Problem, settings: dict[str, Any], folder: Path, progress: Progress
) -> list[bool]:
    """Run the worker in `folder`, and evaluate its points. Mark those where L is not zero."""
    ours, theirs = multiprocessing.Pipe()
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("worker.py")),
        str(theirs.fileno()),
        json.dumps(settings),
    ]
    log, allowed = folder / "log", []
    with ours, log.open("w") as stream:
        with theirs:
            worker = subprocess.Popen(
                command, cwd=folder, pass_fds=[theirs.fileno()], stdout=stream, stderr=stream
            )
        try:
            while True:
                message = b""
                with suppress(EOFError, ConnectionError):
                    message = ours.recv_bytes()
                if not message:
                    break
                value = np.asarray(
                    problem.log_likelihood(np.frombuffer(message)[None]), dtype=float
                )
                ours.send_bytes(value.tobytes())
                allowed.append(bool(value[0] > _LOG_ZERO))
                if len(allowed) % 500 == 0:
                    progress(f"PolyChord, {len(allowed)} likelihood calls", None)
        except BaseException:
            worker.kill()
            raise
        finally:
            worker.wait()
    if worker.returncode or not (folder / "evidence.json").exists():
        raise BayescalError(
            f"PolyChord stopped with status {worker.returncode}: {log.read_text()[-500:]}"
        )
    return allowed
