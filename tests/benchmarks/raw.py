"""Relative gains of real raw files, beside hera_cal's."""

import tempfile
from pathlib import Path

import numpy as np

import bayescal as bc
from tests.benchmarks.measuring import bayescal, process, required
from tests.mocks import read_uvdata
from tests.raw_mocks import redundant_chi2


def hera_cal(*arguments):
    script = Path(__file__).with_name("hera_cal_steps.py")
    return process(required("BAYESCAL_PEERS"), script, *arguments)


def real():
    """χ² beside that of hera_cal's gains, and whether hera_cal takes ours."""
    for raw in sorted(required("BAYESCAL_TEST_DATA").glob("hera/*.raw*.uvh5")):
        with tempfile.TemporaryDirectory() as scratch:
            bayescal("relative", raw, "--out", scratch, "--calfits", "--no-report")
            hera_cal("relative", raw, f"{scratch}/theirs.npz")
            theirs, ours = np.load(f"{scratch}/theirs.npz"), f"{scratch}/gains.calfits"
            for pol in sorted({key.split()[0] for key in theirs}):
                numbers = bc.read_visibilities(raw, pol=pol).antennas.numbers
                absent = [int(n) for n in numbers if f"{pol} {n}" not in theirs]
                solution = bc.RelativeCalibrator().calibrate(raw, flags=bc.Flags(antennas=absent))
                found = solution.gains(pol)
                rival = np.dstack(
                    [theirs.get(f"{pol} {n}", found[..., 0] * np.nan) for n in numbers]
                )
                both = np.isfinite(found * rival)
                chi2 = [
                    redundant_chi2(raw, pol, np.where(both, each, np.nan))
                    for each in (found, rival)
                ]
                print(
                    f"{raw.name} {pol}: {both.any(axis=(0, 1)).sum()} antennas; our χ² is "
                    f"{chi2[0].sum() / chi2[1].sum():.4f} of hera_cal's, and in the median sample "
                    f"{np.median(chi2[0][chi2[1] > 0] / chi2[1][chi2[1] > 0]):.4f}"
                )
            # smooth_cal cannot take a lone integration.
            if len(solution.axes.times) > 1:
                hera_cal("smooth", ours)
                print("  smooth_cal takes it")
            hera_cal("apply", raw, ours, f"{scratch}/theirs.uvh5")
            if "bda" in raw.name:
                print("  apply_cal takes it")
                continue
            bayescal("apply", raw, "--gains", ours, "--out", f"{scratch}/ours.uvh5")
            first, second = (read_uvdata(f"{scratch}/{name}.uvh5") for name in ("theirs", "ours"))
            good = ~(first.flag_array | second.flag_array)
            apart = np.abs(first.data_array[good] / second.data_array[good] - 1).max()
            print(f"  apply_cal differs from bayescal apply by {apart:.0e}")
