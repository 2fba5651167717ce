"""Arrays as they are built, from an outside simulator that also scores gains and runs the rivals.

`BAYESCAL_AS_BUILT` names the folder of its scripts. Its skies take minutes each, so they are kept
in the system's temporary folder.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

import bayescal as bc
from tests.benchmarks.measuring import bayescal, required
from tests.raw_mocks import gain_ratios

SKIES = {1: 1.0, 2: 3.0, 5: 10.0, 6: 8.5}
"""The LST in hours of each seed."""
CASES = {
    "no reflections": (),
    "reflections": ("reflections",),
    "dirty autocorrelations": ("reflections", "dirty"),
    "a tenth flagged": ("reflections",),
}


def script(name, *arguments):
    """Run one of the simulator's scripts, and return what it prints."""
    command = [sys.executable, "-B", required("BAYESCAL_AS_BUILT") / name, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def scores(printed):
    """Return the RMS error and the leak of each line."""
    found = re.findall(r"rms +([\d.]+)%.*leak (\S+)", printed)
    return np.array(found, dtype=float) * [0.01, 1]


def sky(seed):
    path = Path(tempfile.gettempdir()) / f"bayescal-as-built-{seed}.npz"
    if not path.exists():
        script("sky.py", path, "hera", seed, SKIES[seed], 91, 16)
    return path


def flag_a_tenth(raw, seed):
    with h5py.File(raw, "r+") as file:
        flags = file["Data/flags"][:]
        count = flags.shape[1]
        flags[:, np.random.default_rng(seed).choice(count, count // 10, replace=False)] = True
        file["Data/flags"][:] = flags


def judged(case, result):
    """Describe the smooth gains of one case, beside the best rival in each measure."""
    found, truth = bc.SmoothGains.load(result), np.load(case / "truth.npz")["gains"]
    ((error, leak),) = scores(script("score.py", case, result / "gains.calh5"))
    best_error, best_leak = scores(script("rivals.py", case)).min(axis=0)
    kept = np.isfinite(gain_ratios(found.gains("nn"), truth))
    stated = np.sqrt(np.mean(found.errors("nn")[kept] ** 2))
    return (
        f"leak {leak:.1e} (rival {best_leak:.1e}); RMS error {error:.2%} (rival {best_error:.2%}), "
        f"which is {error / stated:.2f} of the stated one"
    )


def smooth_gains():
    for seed in SKIES:
        for name, effects in CASES.items():
            with tempfile.TemporaryDirectory() as scratch:
                case, out = Path(scratch), Path(scratch) / "result"
                script("observe.py", sky(seed), case, "built", "coupling", *effects)
                if "flagged" in name:
                    flag_a_tenth(case / "raw.uvh5", seed)
                bayescal(
                    *("calibrate", case / "raw.uvh5", "--model", case / "model.uvh5"),
                    *("--smooth", "--no-report", "--out", out),
                )
                print(f"sky {seed}, {name}: {judged(case, out)}", flush=True)
