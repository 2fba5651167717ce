"""The fast likelihood against the exact one: their results, and their cost."""

import tempfile
from pathlib import Path

import attrs
import numpy as np

import bayescal as bc
from tests.benchmarks import skies
from tests.benchmarks.measuring import bayescal, required
from tests.benchmarks.scaling import calibrated
from tests.mocks import errors_of, gains_of

GAINS = {"free": bc.FreeGains(), "Fourier": bc.FourierGains(), "drifting": bc.DriftingGains()}


def agreement(fields=("sky-a-airy", "sky-b-dipole-off"), lengths=(30, 60)):
    """The same prior through both likelihoods, on 9 and on 30 groups."""
    for name in fields:
        data, known, _ = skies.read(required("BAYESCAL_TEST_DATA") / "all-groups" / name)
        for length in lengths:
            cache, shifts, widths, evidences = bc.Cache(), [], [], []
            base = bc.Calibrator(sky=[known, bc.FittedEnvelopes()], max_baseline=length)
            for gains in GAINS.values():
                fast, exact = (
                    attrs.evolve(base, gains=gains, likelihood=kind).calibrate(data, cache=cache)
                    for kind in ("fast", "exact")
                )
                shifts.append(np.abs((gains_of(fast) - gains_of(exact)) / errors_of(exact)).max())
                widths.append(np.abs(errors_of(fast) / errors_of(exact) - 1).max())
                evidences.append(fast.log_evidence - exact.log_evidence)
            print(
                f"{name}, {len(fast.sky.baselines)} groups: means within {max(shifts):.2f}σ, "
                f"widths within {max(widths):.0%}, ln Z differences within {np.ptp(evidences):.2f}",
                flush=True,
            )


@attrs.frozen(kw_only=True)
class SplitCore(bc.Array):
    """A hexagon in three sectors that are shifted by thirds of the grid, as HERA's core is."""

    def antennas(self):
        whole = bc.HexArray(side=9).antennas()
        east, north, _ = whole.positions.T
        sector = (np.arctan2(north, east) + 0.01) % (2 * np.pi) // (2 * np.pi / 3)
        angle = np.pi / 3 + sector * 2 * np.pi / 3
        shift = 14.6 / 3 * np.c_[np.cos(angle), np.sin(angle), 0 * angle]
        return attrs.evolve(whole, positions=whole.positions + shift)


def real_size(unit=None):
    nominal = bc.AiryBeam(diameter=14.5)
    calibrated(
        "160 channels of 122 kHz × 68 integrations",
        unit=unit,
        array=SplitCore(),
        beam=bc.DistortedBeam(
            base=nominal, east_width=1.03, north_pointing="0.3 deg", sidelobes=1.3
        ),
        model_beam=nominal,
        max_baseline=300,
        channels=160,
        channel_width=122070.3125,
        integrations=68,
        integration_time=9.66,
        sky=(bc.SyntheticSources(min_flux=1),),
        missing=(bc.SyntheticSources(min_flux=0.7, max_flux=1),),
    )


def speed():
    """Whole processes on one core. The unit is the exact fit of 30 groups."""
    folder = required("BAYESCAL_TEST_DATA") / "all-groups/sky-a-dipole-off"
    with tempfile.TemporaryDirectory() as scratch:
        (exact := Path(scratch) / "exact.toml").write_text('likelihood = "exact"')
        unit = calibrated(
            "exact, to 60 m", "--max-baseline", 60, "--config", exact, max_baseline=60
        )
        for length in (88, 140, 200, 300):
            out = Path(scratch) / str(length)
            seconds, peak = bayescal(
                *("calibrate", folder / "data.uvh5", "--model", folder / "model.uvh5"),
                *("--out", out, "--no-report", "--max-baseline", length),
            )
            groups = len(bc.load(out)[0].sky.baselines)
            print(
                f"fast, {groups} groups: {seconds:.1f} s ({seconds / unit[0]:.2f}×), {peak:.2f} GB",
                flush=True,
            )
    real_size(unit)
