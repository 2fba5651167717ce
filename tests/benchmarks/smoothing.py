"""Smooth gains: their errors and their speed."""

import tempfile
from pathlib import Path

import numpy as np
from pyuvdata import UVCal

import bayescal as bc
from bayescal.formats.reading import offline
from tests.benchmarks.measuring import bayescal, required
from tests.benchmarks.raw import hera_cal
from tests.mocks import read_uvcal
from tests.raw_mocks import gain_ratios


def errors():
    """The raw file that other code simulated, and then gains that have no reflections."""
    folder = required("BAYESCAL_TEST_DATA") / "raw"
    truth = np.load(folder / "truth.npz")
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = bayescal(
            *("calibrate", folder / "raw.uvh5", "--model", folder / "model.uvh5"),
            *("--smooth", "--out", out),
        )
        found = bc.SmoothGains.load(out)
        for pol, expected in zip(map(str, truth["pols"]), truth["gains"], strict=True):
            squares = np.abs(gain_ratios(found.gains(pol), expected) - 1) ** 2
            print(
                f"{pol}: RMS error {np.sqrt(np.nanmean(squares)):.2%}, which is "
                f"{np.sqrt(np.nanmean(squares / found.errors(pol) ** 2)):.2f} of the stated one"
            )
        print(f"{len(found.reflections)} reflections; {seconds:.0f} s in all")
    for seed in range(3):
        with tempfile.TemporaryDirectory() as scratch:
            _observation(seed, max_reflection=0).run(seed=seed).write(scratch)
            data, model, out = (f"{scratch}/{name}" for name in ("data.uvh5", "model.uvh5", "out"))
            bayescal("calibrate", data, "--model", model, "--smooth", "--no-report", "--out", out)
            count = len(bc.SmoothGains.load(out).reflections)
            print(f"no reflections, seed {seed}: {count} found in 61 antennas")


def _observation(seed, **effects):
    """61 antennas for five minutes, with a wrong beam and an incomplete model."""
    nominal = bc.AiryBeam(diameter=14.5)
    return bc.Simulation(
        array=bc.HexArray(side=5),
        sky=bc.SyntheticSources(seed=seed, min_flux=0.4),
        missing=bc.SyntheticSources(seed=seed, min_flux=0.2, max_flux=0.4),
        beam=bc.DistortedBeam(base=nominal, east_width=1.02, north_width=0.98, sidelobes=1.3),
        model_beam=nominal,
        pols=("ee",),
        first_frequency=150e6,
        channels=96,
        channel_width=122_070.3125,
        max_baseline=120,
        raw=bc.RawEffects(seed=seed, **effects),
    )


def _tiled(folder, path, antennas, times):
    """Repeat HERA's own gains of 1,024 channels, with their real flags, to a larger night."""
    with offline():
        parts = [read_uvcal(each) for each in sorted(folder.glob("*.calfits"))]
        real = parts[0].fast_concat(parts[1:], axis="time")
        rows, columns = np.arange(antennas) % real.Nants_data, np.arange(times) % real.Ntimes
        # Each repeat gets noise of its own, or the night would be periodic.
        noise = np.random.default_rng(0).normal(0, 0.01, (antennas, real.Nfreqs, times, 1, 2))
        UVCal.new(
            cal_style="redundant",
            gain_convention=real.gain_convention,
            jones_array=real.jones_array[:1],
            telescope=real.telescope,
            ant_array=real.telescope.antenna_numbers[:antennas],
            time_array=real.time_array[0] + np.arange(times) * 10.7 / 86_400,
            integration_time=10.7,
            freq_array=real.freq_array,
            update_telescope_from_known=False,
            data={
                "gain_array": real.gain_array[rows][:, :, columns, :1] * np.exp(noise @ [1, 1j]),
                "flag_array": real.flag_array[rows][:, :, columns, :1],
            },
        ).write_calfits(path, clobber=True)
    return path


def speed():
    """Whole processes on real gains: beside hera_cal, and for more feeds, times and workers."""
    folder = required("BAYESCAL_TEST_DATA") / "hera/gains"
    with tempfile.TemporaryDirectory() as scratch:
        path, unit = Path(scratch) / "night.calfits", None
        for antennas, times in ((1, 180), (16, 180), (4, 720)):
            _tiled(folder, path, antennas, times)
            theirs, _ = hera_cal("smooth", path)
            command = ("smooth", path, "--no-report", "--overwrite", "--out", f"{scratch}/out")
            (one, peak), (two, _) = (bayescal(*command, "--workers", count) for count in (1, 2))
            unit = unit or theirs
            print(
                f"{antennas} feeds, {times} integrations, in units of {unit:.1f} s: hera_cal "
                f"{theirs / unit:.2f}; one worker {one / unit:.2f}, in {peak:.2f} GB; "
                f"two {two / unit:.2f}",
                flush=True,
            )
