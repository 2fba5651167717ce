"""How the cost of `bayescal calibrate` grows. Each run is a whole process, without the report."""

import sys
import tempfile
from pathlib import Path

import attrs

import bayescal as bc
from bayescal import metrics
from tests.benchmarks.measuring import bayescal, process

# Half a million sources would take far longer to simulate than to calibrate.
FEWER_SOURCES = {
    "sky": (bc.SyntheticDiffuse(), bc.SyntheticSources(min_flux=1)),
    "missing": (bc.RandomField(), bc.SyntheticSources(min_flux=0.7, max_flux=1)),
}


def calibrated(name, *flags, unit=None, **changes):
    """Simulate the whole sky, calibrate it, and print the cost beside that of `unit`."""
    mock = attrs.evolve(bc.scenario(), **changes).run()
    with tempfile.TemporaryDirectory() as scratch:
        mock.write(folder := Path(scratch))
        cost = bayescal(
            "calibrate",
            folder / "data.uvh5",
            "--model",
            folder / "model.uvh5",
            "--out",
            folder,
            "--no-report",
            "--workers",
            1,
            *flags,
        )
        results = bc.load(folder)
        solution, text = results[0], f"{name}: {cost[0]:.1f} s, {cost[1]:.2f} GB"
        if unit:
            text += f" ({cost[0] / unit[0]:.1f}× the time, {cost[1] / unit[1]:.2f}× the memory)"
        text += f"; {len(results)} blocks, {len(solution.sky.baselines)} groups"
        text += f", {solution.diagnostics['sky_modes']:.0f} modes"
        if solution.amplitude.size <= 100:
            truth = (mock.amplitude, mock.tip, mock.tilt)
            text += f", m²/n {metrics.mahalanobis_per_parameter(solution, *truth):.2f}"
        print(text, *solution.warnings, flush=True)
    return cost


def large():
    unit = calibrated("the paper's block")
    calibrated(
        "175 channels × 30 integrations of 30 s",
        "--block-minutes",
        15,
        unit=unit,
        channels=175,
        channel_width=97656.25,
        integrations=30,
        **FEWER_SOURCES,
    )


def finer_sampling():
    unit = calibrated("10 × 10", **FEWER_SOURCES)
    calibrated(
        "10× the integrations", unit=unit, integrations=100, integration_time=3, **FEWER_SOURCES
    )
    calibrated("10× the channels", unit=unit, channels=100, channel_width=1e5, **FEWER_SOURCES)


def night():
    sky = {name: parts[1:] for name, parts in FEWER_SOURCES.items()}
    unit = calibrated("10 blocks", "--block-minutes", 5, integrations=100, **sky)
    calibrated("100 blocks", "--block-minutes", 5, unit=unit, integrations=1000, **sky)


def help_text():
    unit = min(process(sys.executable, "-c", "import pyuvdata")[0] for _ in range(3))
    seconds, peak = min(bayescal("--help") for _ in range(3))
    print(
        f"bayescal --help: {seconds:.2f} s, {seconds / unit:.2f}× importing pyuvdata, {peak:.2f} GB"
    )
