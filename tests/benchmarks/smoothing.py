"""Smooth gains: their errors, a delay power spectrum beside hera_cal's, and a long night."""

import tempfile
from pathlib import Path

import attrs
import numpy as np
from scipy.signal import windows

import bayescal as bc
from tests.benchmarks.measuring import bayescal, required
from tests.benchmarks.raw import hera_cal
from tests.mocks import read_uvdata
from tests.raw_mocks import gain_ratios, gains_in, noisy_gains, redundant_groups, write_gains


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


def error_power(mock, data, gain_file):
    """Return the delay power that wrong gains add to the true sky, 200 ns beyond the horizon.

    The groups of up to 60 m are averaged coherently, as for a power spectrum. A flux scale that
    is merely wrong adds no such power.
    """
    truth = mock.truth["ee"]
    ratios = mock.antenna_gains("ee") / gains_in(data, gain_file, "ee")
    freqs, powers = truth.axes.freqs, []
    column = {tuple(pair): n for n, pair in enumerate(truth.pairs.tolist())}
    taper = windows.blackmanharris(len(freqs))
    delays = np.abs(np.fft.fftfreq(len(freqs), truth.axes.widths[0]))
    for pairs in redundant_groups(read_uvdata(data, read_data=False)):
        first, second = np.sort(
            np.array(pairs)[np.less(*np.transpose(pairs)) == (pairs[0][0] < pairs[0][1])]
        ).T
        if (length := np.linalg.norm(truth.antennas.baselines(np.c_[first, second])[0])) < 60:
            factors = np.nanmean(ratios[..., first] * ratios[..., second].conj(), axis=2)
            sky = truth.data[..., column[first[0], second[0]]]
            errors = np.nan_to_num(factors / np.nanmean(factors) - 1) * sky
            spectrum = np.abs(np.fft.fft(errors.mean(axis=0) * taper) / taper.sum()) ** 2
            powers.append(spectrum[delays > length / 3e8 + 200e-9].mean())
    return np.mean(powers)


def power_spectrum():
    with tempfile.TemporaryDirectory() as scratch:
        mock = _observation(0).run()
        mock.write(scratch)
        data, model, out, theirs = (
            f"{scratch}/{name}" for name in ("data.uvh5", "model.uvh5", "out", "theirs.calfits")
        )
        seconds, _ = bayescal(
            "calibrate", data, "--model", model, "--smooth", "--workers", 1, "--out", out
        )
        ours = error_power(mock, data, f"{out}/gains.calh5")
        print(f"bayescal: {ours:.2g} Jy², {seconds:.0f} s")
        print(
            f"  unsmoothed: {error_power(mock, data, f'{out}/unsmoothed.calh5') / ours:.1f}× that"
        )
        first, _ = hera_cal("calibrate", data, model, theirs)
        print(f"hera_cal, unsmoothed: {error_power(mock, data, theirs) / ours:.1f}×, {first:.0f} s")
        for megahertz in (10, 2, 0.75):
            seconds, _ = hera_cal("smooth", theirs, megahertz)
            power = error_power(mock, data, f"{scratch}/theirs.smooth.calfits")
            print(f"  at {1e3 / megahertz:.0f} ns: {power / ours:.1f}×, {first + seconds:.0f} s")


def long_night():
    """`bayescal smooth` on 30 antennas and 256 channels, for ever more integrations."""
    effects = attrs.evolve(bc.RawEffects(), drift=0.02)
    for times in (250, 1000, 4000):
        with tempfile.TemporaryDirectory() as scratch:
            axes, _, gains = noisy_gains(effects, antennas=30, times=times, channels=256)
            path = write_gains(Path(scratch) / "noisy.calh5", axes, gains)
            seconds, peak = bayescal("smooth", path, "--no-report", "--out", f"{scratch}/out")
            print(f"{times} integrations: {seconds:.0f} s, {peak:.2f} GB")
