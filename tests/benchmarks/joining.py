"""Steps at the edges of blocks, on a simulated night and on the real file."""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np

import bayescal as bc
from tests.benchmarks.measuring import bayescal, required
from tests.raw_mocks import gain_ratios

BANDS, BLOCKS, CHANNELS, TIMES = 3, 6, 12, 6


def simulate(folder, seed, jumps=False):
    """A wrong beam, a bandpass with a ripple, and a drift of 4% in A and of both slopes."""
    x, t = np.linspace(-1, 1, BANDS * CHANNELS), np.linspace(-1, 1, BLOCKS * TIMES)[:, None]
    amplitude = np.exp(0.1 * x - 0.2 * x**2 + 0.01 * np.sin(9 * x) + 0.02 * np.sin(2 * t + seed))
    if jumps:
        amplitude[:, CHANNELS:] *= 1.1
        amplitude[2 * TIMES :] *= 0.9
        amplitude[4 * TIMES + 2 :] *= 1.05
    nominal = bc.AiryBeam(diameter=14.5)
    mock = bc.Simulation(
        array=bc.HexArray(side=5),
        sky=bc.SyntheticSources(seed=seed, min_flux=0.5),
        missing=bc.SyntheticSources(seed=seed, min_flux=0.2, max_flux=0.5),
        beam=bc.DistortedBeam(base=nominal, east_width=1.02, north_width=0.99, sidelobes=1.2),
        model_beam=nominal,
        channels=len(x),
        channel_width=5e5,
        integrations=len(t),
        max_baseline=120,
        amplitude=amplitude,
        tip=0.05 + 0.01 * x + 4e-4 * t,
        tilt=-0.02 + 0.02 * x + 4e-4 * t**2,
    ).run(seed=seed)
    mock.write(folder)
    return mock


def calibrate(folder, out, *flags):
    sizes = ("--block-channels", CHANNELS, "--block-minutes", TIMES / 2, "--no-report")
    bayescal(
        "calibrate",
        folder / "data.uvh5",
        "--model",
        folder / "model.uvh5",
        *sizes,
        "--out",
        out,
        *flags,
    )
    return out


def edges_and_insides(errors, axis, length):
    """Return the RMS step across edges and elsewhere, then the RMS error likewise."""
    places = np.arange(errors.shape[axis])
    across = places[1:] % length == 0
    beside = np.r_[across, False] | np.r_[False, across]
    steps = np.diff(errors, axis=axis)
    return [
        np.sqrt(np.nanmean(np.abs(np.compress(chosen, values, axis)) ** 2))
        for values, chosen in (
            (steps, across),
            (steps, ~across),
            (errors, beside),
            (errors, ~beside),
        )
    ]


def simulated():
    for seed, jumps in ((0, False), (1, False), (2, True)):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            truth = simulate(folder, seed, jumps).antenna_gains("nn")
            apart = list(bc.load(calibrate(folder, folder / "out", "--no-join")))
            for name, solutions in (("apart", apart), ("joined", bc.join(apart))):
                gains = np.block(
                    [
                        [[each.antenna_gains()] for each in solutions[n::BLOCKS]]
                        for n in range(BLOCKS)
                    ]
                )
                errors = gain_ratios(gains, truth) - 1
                for title, axis, length in (("frequency", 1, CHANNELS), ("time", 0, TIMES)):
                    print(
                        f"seed {seed}{', with jumps' * jumps}, {name}, in {title}: steps "
                        "{:.3%} at edges, {:.3%} inside; errors {:.3%} and {:.3%}".format(
                            *edges_and_insides(errors, axis, length)
                        )
                    )


def real():
    """The steps of the mean ln |g|² between neighbouring channels."""
    hera = required("BAYESCAL_TEST_DATA") / "hera"
    raw, models = hera / "zen.2458098.45361.raw.uvh5", list(hera.glob("*.model.uvh5"))
    for flags in ((), ("--gains", hera / "zen.2458098.45361.omni.calfits")):
        with tempfile.TemporaryDirectory() as out:
            bayescal(
                "calibrate",
                raw,
                "--model",
                *models,
                *flags,
                "--no-join",
                "--no-report",
                "--out",
                out,
            )
            apart = list(bc.load(out))
        for name, solutions in (("apart", apart), ("joined", bc.join(apart))):
            across, within = [], []
            for pol in ("ee", "nn"):
                gains = [
                    np.ma.masked_invalid(each.antenna_gains())
                    for each in solutions
                    if each.pol == pol
                ]
                logs = [
                    2 * np.ma.log(np.abs(each)).mean(axis=(0, 2)).filled(np.nan) for each in gains
                ]
                across += [upper[0] - lower[-1] for lower, upper in pairwise(logs)]
                within += [step for each in logs for step in np.diff(each)]
            sizes = [np.abs(np.array(each)[np.isfinite(each)]) for each in (across, within)]
            print(
                f"{'omni gains' if flags else 'raw'}, {name}: "
                + "; ".join(
                    f"{where} median {np.median(each):.1%}, "
                    f"RMS {np.sqrt(np.mean(each**2)):.1%}, most {each.max():.1%}"
                    for where, each in zip(("edges", "elsewhere"), sizes, strict=True)
                )
            )
