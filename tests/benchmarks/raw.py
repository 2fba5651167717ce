"""From raw files, beside hera_cal and at full size."""

import json
import sys
import tempfile
from pathlib import Path

import attrs
import h5py
import numpy as np

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.formats.visibility_writing import to_uvdata
from tests.benchmarks.measuring import bayescal, process, required
from tests.mocks import read_uvdata
from tests.raw_mocks import gain_error, gains_in, redundant_chi2


def hera_cal(*arguments):
    script = Path(__file__).with_name("hera_cal_steps.py")
    return process(required("BAYESCAL_PEERS"), script, *arguments)


def error_against(truth, raw, gain_file):
    """The RMS over both polarisations, without the channels that hold interference."""
    errors = []
    for pol, expected in zip(truth["pols"], truth["gains"], strict=True):
        found = gains_in(raw, gain_file, str(pol))
        found[:, truth["interference_channels"]] = np.nan
        errors.append(gain_error(found, expected))
    return np.sqrt(np.mean(np.square(errors)))


def simulated():
    """172 antennas of HERA's split core, simulated by other code."""
    folder = required("BAYESCAL_TEST_DATA") / "raw"
    raw, model, truth = folder / "raw.uvh5", folder / "model.uvh5", np.load(folder / "truth.npz")
    with tempfile.TemporaryDirectory() as scratch:
        out = f"{scratch}/theirs.calfits"
        whole, peak = hera_cal("calibrate", raw, model, out, *truth["broken_antennas"])
        first = json.loads(Path(f"{out}.json").read_text())["relative"]
        print(
            f"hera_cal: {first:.0f} s to relative gains, {whole:.0f} s in all, {peak:.2f} GB; "
            f"RMS error {error_against(truth, raw, out):.2%}"
        )
        common = (raw, "--out", scratch, "--overwrite", "--workers", 1)
        for flags in ((), ("--no-report",)):
            seconds, peak = min(bayescal("relative", *common, *flags) for _ in range(3))
            print(
                f"relative {flags}: {seconds:.1f} s, {first / seconds:.1f}× faster, {peak:.2f} GB"
            )
        seconds, peak = bayescal("calibrate", *common, "--model", model, "--solver", "redundant")
        print(
            f"calibrate: {seconds:.0f} s, {whole / seconds:.1f}× faster, {peak:.2f} GB; "
            f"RMS error {error_against(truth, raw, f'{scratch}/gains.calh5'):.2%}"
        )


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


@attrs.frozen
class _Core(bc.Array):
    """The 200 most central antennas of a hexagon."""

    def antennas(self):
        whole = bc.HexArray(side=10).antennas()
        return whole.select(np.sort(np.argsort(np.hypot(*whole.positions[:, :2].T))[:200]))


def write_large(path, channels):
    """Simulate 64 channels at a time into one file, as a correlator's single precision."""
    simulation = bc.Simulation(
        array=_Core(),
        sky=bc.SyntheticSources(min_flux=2),
        start="2022-10-14T23:20:00",
        integrations=2,
        integration_time=9.66,
        channels=64,
        channel_width=122_070.3125,
        pols=("ee", "nn", "en", "ne"),
        max_baseline=300,
        raw=bc.RawEffects(uncorrelated=[100], cross_polarised=[120], non_redundant=[140]),
    )
    for start in range(0, channels, 64):
        first = 47e6 + (start + (1536 - channels) // 2) * simulation.channel_width
        mock = attrs.evolve(simulation, first_frequency=first).run(seed=start)
        part = to_uvdata(list(mock.data.values()), mock.array, in_jansky=False, history="")
        if not start:
            header = part.copy(metadata_only=True)
            header.Nfreqs, header.flex_spw_id_array = channels, np.zeros(channels, dtype=int)
            header.freq_array = first + simulation.channel_width * np.arange(channels)
            header.channel_width = np.full(channels, simulation.channel_width)
            with offline():
                header.initialize_uvh5_file(str(path), data_write_dtype="c8", chunks=(256, 64, 4))
        with h5py.File(path, "r+") as file:
            arrays = (part.data_array, part.flag_array, part.nsample_array)
            for name, values in zip(("visdata", "flags", "nsamples"), arrays, strict=True):
                file["Data"][name][:, start : start + 64] = values


def full_size():
    """200 antennas, 2 integrations and four polarisations, at three numbers of channels."""
    for channels in (384, 768, 1536):
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "raw.uvh5"
            code = f"from {__name__} import write_large; write_large({str(path)!r}, {channels})"
            process(sys.executable, "-c", code)
            seconds, peak = bayescal("relative", path, "--out", scratch, "--no-report")
            record = bc.load(scratch).inspection
            flagged = {
                each["number"]: list(each["flags"]) for each in record["antennas"] if each["flags"]
            }
            print(
                f"{channels} channels, {path.stat().st_size / 1e9:.1f} GB: {seconds:.0f} s, "
                f"{1e3 * seconds / channels:.0f} ms a channel, {peak:.2f} GB; flagged {flagged}, "
                f"{record['flagged']['ee']:.1%} in all"
            )
