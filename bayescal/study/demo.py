"""The job of `bayescal demo`: one simulated observation, calibrated both ways."""

from pathlib import Path

from bayescal.calibration.calibrator import Calibrator
from bayescal.config.components import describe
from bayescal.core.progress import Progress, prefixed
from bayescal.formats import atomic
from bayescal.gains.spectral import FourierGains
from bayescal.report.page import write_report
from bayescal.results.summary import RESULT_FILES, write_result
from bayescal.sky.missing.fitted import isotropic_terms
from bayescal.study.experiment import Experiment, Score


def run_demo(folder: Path, seed: int, progress: Progress) -> dict[str, Score]:
    """Write both solutions and the report. Return each method's score."""
    simulation = Experiment().simulation("moderate", seed)
    mock = simulation.run(seed=seed, progress=progress)
    calibrators = {
        "absolute calibration": Calibrator(sky=(mock.known_sky,), noise_scale=1.0),
        "BayesCal": Calibrator(
            sky=(mock.known_sky, *isotropic_terms()), beam=simulation.beam, gains=FourierGains()
        ),
    }
    solutions = {
        name: each.calibrate(mock.visibilities, seed=seed, progress=prefixed(progress, name))
        for name, each in calibrators.items()
    }
    truth = {"amplitude": mock.amplitude, "tip": mock.tip, "tilt": mock.tilt}
    progress("Drawing the report", None)
    with atomic.staged(folder, RESULT_FILES) as scratch:
        configuration = {
            "simulation": describe(simulation),
            "seed": seed,
            "truth": describe(truth),
            "notes": [mock.description],
        }
        results = write_result(
            scratch,
            solutions.values(),
            kind="demo",
            labels=list(solutions),
            configuration=configuration,
        )
        write_report(results, scratch)
    return {name: Score.of(solution, **truth) for name, solution in solutions.items()}
