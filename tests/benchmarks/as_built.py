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

SKIES = [
    *(("hera", seed, hours, 91) for seed, hours in ((1, 1.0), (2, 4.0), (6, 9.0))),
    *(("mwa", *each) for each in ((2, 0.0, 52), (4, 3.0, 52), (7, 5.0, 64))),
    *(("mwa-hex", *each) for each in ((3, 2.0, 90), (5, 23.0, 70), (8, 4.5, 90))),
]
"""The layout, the seed, the LST in hours and the number of antennas."""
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
    """Return the RMS error, the bend and the leak of each line."""
    found = re.findall(r"rms +([\d.]+)%.*bend (\S+).*leak (\S+)", printed)
    return np.array(found, dtype=float) * [0.01, 1, 1]


def sky(layout, seed, hours, antennas):
    path = Path(tempfile.gettempdir()) / f"bayescal-as-built-{layout}-{seed}-{hours}-{antennas}.npz"
    if not path.exists():
        script("sky.py", path, layout, seed, hours, antennas, 16)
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
    ((error, bend, leak),) = scores(script("score.py", case, result / "gains.calh5"))
    best_error, best_bend, best_leak = scores(script("rivals.py", case)).min(axis=0)
    kept = np.isfinite(gain_ratios(found.gains("nn"), truth))
    stated = np.sqrt(np.mean(found.errors("nn")[kept] ** 2))
    return (
        f"leak {leak:.1e} (rival {best_leak:.1e}); bend {bend / best_bend:.2f} of the rival's; RMS "
        f"error {error:.2%} (rival {best_error:.2%}), which is {error / stated:.2f} of the stated "
        f"one; {1 - kept.mean():.1%} flagged"
    )


def calibrated(where, name, *options):
    with tempfile.TemporaryDirectory() as scratch:
        case, out = Path(scratch), Path(scratch) / "result"
        script("observe.py", sky(*where), case, "built", "coupling", *CASES[name])
        if "flagged" in name:
            flag_a_tenth(case / "raw.uvh5", where[1])
        seconds, _ = bayescal(
            *("calibrate", case / "raw.uvh5", "--model", case / "model.uvh5", *options),
            *("--smooth", "--no-report", "--out", out),
        )
        print(*where, f"{name}:", *options, f"{judged(case, out)}; {seconds:.0f} s", flush=True)


def layouts():
    for where in SKIES:
        calibrated(where, "reflections")


def smooth_gains():
    """HERA with other autocorrelations and with flags, and then by the redundant route."""
    for where in SKIES[:3]:
        for name in CASES:
            if name != "reflections":
                calibrated(where, name)
        calibrated(where, "reflections", "--solver", "redundant")
