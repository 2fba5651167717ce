"""Checks of accuracy that are too slow for the tests."""

import json
import time

import attrs
import numpy as np

import bayescal as bc
from bayescal import registry
from bayescal.study.experiment import SCORE_HEADINGS, Score
from tests.benchmarks.measuring import required
from tests.mocks import FITTED, errors_of, gains_of


def _field(name):
    folder = required("BAYESCAL_TEST_DATA") / "simulated" / name
    truth = json.loads((folder / "truth.json").read_text())
    known = bc.ModelFiles(files=folder / "model.uvh5")
    return (
        bc.read_visibilities(folder / "data.uvh5"),
        known,
        [np.array(truth[key]) for key in ("amplitude", "tip", "tilt")],
    )


def fields():
    """The default, on observations that other code simulated."""
    print(SCORE_HEADINGS)
    for name in ("field-a", "field-b", "field-c"):
        data, known, truth = _field(name)
        plain, fitted = (
            Score.of(bc.Calibrator(sky=sky).calibrate(data), *truth)
            for sky in (known, (known, *FITTED))
        )
        print(
            name,
            fitted.cells(),
            f"P_A {plain.ripple_power[0] / fitted.ripple_power[0]:.0f}× below abscal's",
        )


def samplers():
    """Every installed sampler on one real-sized problem."""
    (data, known, _), reference, unit = _field("field-a"), None, None
    for name in ["importance", *sorted(registry.installed("samplers").keys() - {"importance"})]:
        start = time.perf_counter()
        solution = bc.Calibrator(
            sky=(known, *FITTED), sampler=registry.lookup("samplers", name)()
        ).calibrate(data)
        seconds = time.perf_counter() - start
        reference, unit = reference or solution, unit or seconds
        shift = np.abs((gains_of(solution) - gains_of(reference)) / errors_of(reference)).max()
        width = np.abs(errors_of(solution) / errors_of(reference) - 1).max()
        evidence = (
            "none" if solution.evidence is None else "{:.2f} ± {:.2f}".format(*solution.evidence)
        )
        print(
            f"{name}: {seconds:.0f} s ({seconds / unit:.0f}×), ln Z {evidence}, means within "
            f"{shift:.2f}σ, widths within {width:.0%}",
            *solution.warnings,
            flush=True,
        )


def selection():
    """How often the evidence picks the true model, over the seeds 0 to 9."""
    margins = {"index −2.6": [], "drift": [], "constant": []}
    for seed in range(10):
        simulation, cache = bc.scenario(seed=seed), bc.Cache()
        steady = simulation.run(seed=seed, cache=cache)
        drifting = attrs.evolve(simulation, amplitude=np.linspace(0.995, 1.005, 10)[:, None]).run(
            seed=seed, cache=cache
        )

        def evidence(mock, index=-2.6, drift=False, cache=cache):
            gains = bc.DriftingGains(base=bc.FourierGains()) if drift else bc.FourierGains()
            diffuse = bc.FittedDiffuse(spectrum=bc.PowerLaw(index, index_scatter=0.02))
            calibrator = bc.Calibrator(
                sky=(mock.known_sky, diffuse, bc.FittedSources()), gains=gains
            )
            return calibrator.calibrate(mock.visibilities, cache=cache).log_evidence

        true = evidence(steady)
        margins["index −2.6"].append(true - max(evidence(steady, -1.6), evidence(steady, -3.6)))
        margins["drift"].append(evidence(drifting, drift=True) - evidence(drifting))
        margins["constant"].append(true - evidence(steady, drift=True))
    for name, values in margins.items():
        print(
            f"{name}: picked in {sum(value > 0 for value in values)} of 10; margins in ln Z",
            np.round(values, 1),
        )
