"""The report's size for a whole night."""

import tempfile
from pathlib import Path

import attrs
import numpy as np

import bayescal as bc
from bayescal.report import page
from bayescal.results import store
from tests.benchmarks.measuring import bayescal, best_time, required

BLOCK = 660
SAMPLES = 100


def later(solution, number, rng):
    """Stretch a solution over the night's `number`th block, with other draws of its gains."""
    count = len(solution.axes.times)
    seconds = BLOCK * (number + np.arange(count) / count)
    axes = attrs.evolve(
        solution.axes,
        times=solution.axes.times[0] + seconds / 86400,
        lsts=(solution.axes.lsts[0] + 2 * np.pi * seconds / 86164) % (2 * np.pi),
        durations=np.full(count, BLOCK / count),
    )
    old = solution.samples
    chosen = old.resample(SAMPLES, seed=rng.integers(2**31))
    samples = attrs.evolve(
        old,
        weights=np.full(SAMPLES, 1 / SAMPLES),
        amplitude=old.amplitude[chosen],
        tip=old.tip[chosen],
        tilt=old.tilt[chosen],
        hyperparameters={name: each[chosen] for name, each in old.hyperparameters.items()},
    )
    return attrs.evolve(solution, axes=axes, samples=samples)


def whole_night():
    """Repeat the real raw file's solutions, warnings and all, for ten hours."""
    hera = required("BAYESCAL_TEST_DATA") / "hera"
    raw, models = hera / "zen.2458098.45361.raw.uvh5", hera.glob("*.model.uvh5")
    rng, blocks = np.random.default_rng(0), 10 * 3600 // BLOCK
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        bayescal("calibrate", raw, "--model", *models, "--smooth", "--out", out)
        print(f"one block: {(out / page.FILE).stat().st_size / 1e6:.1f} MB")
        one = bc.load(out)
        solutions = list(one)
        store.write(
            out / "night.h5",
            (later(each, number, rng) for number in range(blocks) for each in solutions),
            labels=one.labels * blocks,
            configuration=one.configuration,
            inspection=one.inspection,
        )
        night = bc.load(out / "night.h5")
        seconds = best_time(lambda: page.write_report(night, out), 1)
        size = (out / page.FILE).stat().st_size / 1e6
        print(f"{blocks} blocks, {len(night)} solutions: {size:.1f} MB, written in {seconds:.0f} s")
