"""How the cost of the sky solver grows with the array. Each run is a whole process."""

import tempfile
from pathlib import Path

import numpy as np

import bayescal as bc
from tests.benchmarks.measuring import bayescal
from tests.raw_mocks import gain_error


def growth():
    """Random arrays have no redundancy, so every baseline has a model and a sky of its own."""
    costs = []
    for count in (50, 100, 200, 350):
        mock = bc.Simulation(
            array=bc.RandomArray(count=count, radius=250, min_spacing=6),
            sky=bc.SyntheticSources(min_flux=3),
            missing=bc.SyntheticSources(min_flux=2, max_flux=3),
            beam=bc.AiryBeam(diameter=4.4),
            max_baseline=1000,
            integrations=4,
            channels=64,
            channel_width=250e3,
            raw=bc.RawEffects(),
        ).run()
        with tempfile.TemporaryDirectory() as scratch:
            mock.write(folder := Path(scratch))
            seconds, memory = bayescal(
                *("calibrate", folder / "data.uvh5", "--model", folder / "model.uvh5"),
                *("--no-report", "--workers", 1, "--out", folder),
            )
            (solution,) = bc.load(folder)
        error = gain_error(solution.antenna_gains(), mock.antenna_gains("nn"))
        costs.append((count * (count - 1) / 2, seconds))
        print(
            f"{count} antennas: {seconds:.1f} s, {1e3 * seconds / costs[-1][0]:.2f} ms a baseline, "
            f"{memory:.2f} GB; RMS error {error:.2%}",
            flush=True,
        )
    slope = np.polyfit(*np.log(costs[-2:]).T, 1)[0]
    print(f"From 200 to 350 antennas, the time grows as the baselines to the power {slope:.2f}")
