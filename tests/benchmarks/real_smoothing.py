"""Smooth gains of real HERA nights, whose truth is unknown: ee, from 140 to 160 MHz."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal.windows import dpss

import bayescal as bc
from tests.benchmarks.as_built import script
from tests.benchmarks.measuring import bayescal, required
from tests.mocks import read_uvdata
from tests.raw_mocks import redundant_groups

_WHERE = "import importlib.util as u; print(u.find_spec('hera_cal').submodule_search_locations[0])"


def smoothed(raw, folder):
    relative, out = folder / "relative", folder / "smooth"
    bayescal("relative", raw, "--x-orientation", "east", "--no-report", "--out", relative)
    bayescal("smooth", relative, "--no-report", "--out", out)
    return bc.SmoothGains.load(out)


def in_band(found, pol, freqs):
    """Return each kept feed's first gains by number, NaN outside the band."""
    own = bc.load(found.folder).to_uvcal().freq_array
    inside = (own > 140e6) & (own < 160e6)
    gains = np.full((len(found.numbers), len(freqs)), np.nan, complex)
    gains[:, np.abs(freqs - own[inside, None]).argmin(axis=1)] = found.gains(pol)[0, inside].T
    pairs = zip(found.numbers.tolist(), gains, strict=True)
    return {number: each for number, each in pairs if np.isfinite(each).sum() > 100}


def ripple(logs, freqs):
    """Return the RMS of logs, shape (feed, frequency), beyond 150 ns. NaN is left out."""
    known = np.flatnonzero(np.isfinite(logs).all(axis=0))
    count = known[-1] - known[0] + 1
    modes, shares = dpss(count, 150e-9 * count * np.diff(freqs)[0], count // 2, return_ratios=True)
    slow = modes[shares > 1e-9].T[known - known[0]]
    return np.std(logs[:, known].T - slow @ np.linalg.lstsq(slow, logs[:, known].T)[0])


def shape(logs):
    """Return the RMS of logs, less each feed's level and what all feeds share."""
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    logs = logs - logs.mean(axis=0)
    return (logs - logs.mean(axis=1, keepdims=True)).std()


def unlike_share(uvdata, gains):
    """Return the share of the calibrated power that differs within redundant groups."""
    differing = total = 0
    for group in redundant_groups(uvdata):
        pairs = [(p, q) for p, q in group if p in gains and q in gains]
        if len(pairs) > 1:
            with np.errstate(invalid="ignore"):
                values = np.array(
                    [uvdata.get_data(p, q, "ee")[0] / gains[p] / gains[q].conj() for p, q in pairs]
                )
            differing += np.nansum(np.abs(values - values.mean(axis=0)) ** 2)
            total += np.nansum(np.abs(values) ** 2)
    return differing / total


def against_autocorrelations(found, uvdata):
    freqs = uvdata.freq_array
    for pol in ("ee", "nn"):
        gains = in_band(found, pol, freqs)
        logs = np.log(np.abs(list(gains.values())))
        autos = np.log([np.abs(uvdata.get_data(n, n, pol)[0]) for n in gains] + 0 * logs) / 2
        listed = [each for each in found.reflections if each["pol"] == pol]
        echoing = {each["number"] for each in listed if 1.1e-6 < abs(each["delay_s"]) < 1.3e-6}
        print(
            f"{pol}: ripple {ripple(logs, freqs):.2%}, against the autocorrelations' "
            f"{ripple(autos, freqs):.2%}; the shapes differ by {shape(logs - autos):.2%}; "
            f"{len(echoing & set(gains))} of {len(gains)} feeds list the reflection near 1.2 µs"
        )


def against_the_sketch(found, raw, uvdata):
    """The outside simulator comes with a sketch of the same model."""
    path, freqs = found.folder / "sketch.npz", uvdata.freq_array
    script("real.py", raw, found.folder / "unsmoothed.calh5", path)
    sketch = np.load(path)
    theirs = np.full((len(sketch["antennas"]), len(freqs)), np.nan, complex)
    theirs[:, np.isin(freqs, sketch["freqs_hz"])] = sketch["gains"]
    theirs, ours = dict(zip(sketch["antennas"], theirs, strict=True)), in_band(found, "ee", freqs)
    ours = {number: ours[number] + 0 * theirs[number] for number in theirs}
    shares = (unlike_share(uvdata, each) for each in (ours, theirs))
    print("share that is not redundant: {:.3f}; the sketch's: {:.3f}".format(*shares))


def against_another_night(found, other, uvdata):
    first, second = (in_band(each, "ee", uvdata.freq_array) for each in (found, other))
    numbers = sorted(set(first) & set(second))
    ratios = np.array([first[n] / second[n] for n in numbers])
    ratios = ratios[:, np.isfinite(ratios).all(axis=0)]
    logs, phases = np.log(np.abs(ratios)), np.unwrap(np.angle(ratios / ratios[0]))
    # Relative gains leave each feed's delay and offset partly arbitrary.
    line = np.vander(np.linspace(-1, 1, phases.shape[1]), 2)
    phases -= (line @ np.linalg.lstsq(line, phases.T)[0]).T
    print(
        f"two nights, {len(numbers)} antennas: shape {shape(logs):.2%}, mean amplitude "
        f"{logs.mean(axis=1).std():.1%}, phase {shape(phases):.3f} rad"
    )


def run():
    raw = required("BAYESCAL_TEST_DATA") / "hera/zen.2458002.47754.raw.uvh5"
    uvdata = read_uvdata(raw)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        found = smoothed(raw, Path(first))
        against_autocorrelations(found, uvdata)
        against_the_sketch(found, raw, uvdata)
        # hera_cal ships a night from three days before.
        package = subprocess.check_output([required("BAYESCAL_PEERS"), "-c", _WHERE], text=True)
        other = smoothed(Path(package.strip()) / "data/zen.2457999.76839.xx.HH.uvA", Path(second))
        against_another_night(found, other, uvdata)
