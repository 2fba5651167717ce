"""Checks of accuracy that are too slow for the tests."""

import tempfile
import time

import attrs
import numpy as np

import bayescal as bc
from bayescal.core import registry
from bayescal.study.experiment import SCORE_HEADINGS, Experiment, Score
from tests.benchmarks import skies
from tests.benchmarks.measuring import bayescal, required
from tests.mocks import FITTED, errors_of, gains_of


def _field(name):
    return skies.read(required("BAYESCAL_TEST_DATA") / "simulated" / name)


def fields():
    """The default, on observations that other code simulated."""
    print(SCORE_HEADINGS)
    for name in ("field-a", "field-b", "field-c"):
        data, known, truth = _field(name)
        plain, fitted = (
            Score.of(bc.Calibrator(sky=sky).calibrate(data), *truth)
            for sky in (known, (known, bc.AutomaticSky()))
        )
        print(
            name,
            fitted.cells(),
            f"P_A {plain.ripple_power[0] / fitted.ripple_power[0]:.0f}× below abscal's",
        )


def hera_cal_amplitude(stem, pol, band):
    """Return the A of each channel that hera_cal found for the real raw file, NaN if flagged."""
    before, after = (
        bc.read_visibilities(
            f"{stem}.raw.uvh5", gains=f"{stem}.{end}", pol=pol, band=band
        ).relative_gains
        for end in ("omni.calfits", "hera_cal.abs.calfits")
    )
    ratios = np.ma.masked_invalid((np.abs(after) / np.abs(before)) ** 2)
    return ratios.mean(axis=(0, 2)).filled(np.nan)


def real_data():
    """The default on the real raw file, with another night as the model, and on noisy models."""
    shared = required("BAYESCAL_TEST_DATA")
    stem, ratios = shared / "hera/zen.2458098.45361", []
    with tempfile.TemporaryDirectory() as out:
        bayescal(
            *("calibrate", f"{stem}.raw.uvh5", "--gains", f"{stem}.omni.calfits", "--out", out),
            *("--no-report", "--model", *shared.glob("hera/*.model.uvh5")),
        )
        for each in bc.load(out):
            ratios.append(
                each.amplitude[0] / hera_cal_amplitude(stem, each.pol, each.axes.freqs[[0, -1]])
            )
            print(f"{each.title}: ratio {np.nanmean(ratios[-1]):.2f}, χ² {each.reduced_chi2:.2f}")
    ratios = np.concatenate(ratios)
    print(
        f"within 10% in {(np.abs(ratios - 1) < 0.1).sum()} of {np.isfinite(ratios).sum()} channels"
    )

    def default(data, known):
        return bc.Calibrator(sky=[known, bc.AutomaticSky()]).calibrate(data).amplitude

    night = bc.ModelFiles(files=sorted(shared.glob("hera/nights/model-*")))
    for band in ((115e6, 130e6), (153e6, 168e6)):
        data = bc.read_visibilities(shared / "hera/nights/data.uvh5", band=band)
        print(
            f"another night, from {band[0] / 1e6:.0f} MHz: A {np.nanmean(default(data, night)):.3f}"
        )
    data, _, truth = _field("field-b")
    noisy = bc.ModelFiles(files=shared / "ordinary/noisy_model.uvh5")
    print(f"noisy_model.uvh5: A off by {(default(data, noisy) / truth[0]).mean() - 1:+.1%}")
    for length, seeds in ((30, range(6)), (100, range(2))):
        errors = []
        for seed in seeds:
            simulation = attrs.evolve(bc.scenario(seed=seed), model_noise=1, max_baseline=length)
            mock = simulation.run(seed=seed)
            errors.append((default(mock.visibilities, mock.known_sky) / mock.amplitude).mean() - 1)
        print(
            f"as noisy as the data, to {length} m: A off by", *(f"{each:+.1%}" for each in errors)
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
        evidence = solution.evidence_text
        print(
            f"{name}: {seconds:.0f} s ({seconds / unit:.0f}×), ln Z {evidence}, means within "
            f"{shift:.2f}σ, widths within {width:.0%}",
            *solution.warnings,
            flush=True,
        )


def selection():
    """How often the evidence picks the true model, over the seeds 0 to 9."""
    for degrees in (40, 180):
        print(f"in a field {degrees}° across")
        _select(Experiment(field_of_view=np.radians(degrees)))


def _select(experiment):
    margins = {"index −2.6": [], "drift": [], "constant": []}
    for seed in range(10):
        simulation, cache = experiment.simulation("moderate", seed), bc.Cache()
        steady = simulation.run(seed=seed, cache=cache)
        drifting = attrs.evolve(simulation, amplitude=np.linspace(0.995, 1.005, 10)[:, None]).run(
            seed=seed, cache=cache
        )

        def evidence(mock, index=-2.6, drift=False, cache=cache):
            gains = bc.DriftingGains(base=bc.FourierGains()) if drift else bc.FourierGains()
            diffuse = bc.FittedDiffuse(spectrum=bc.PowerLaw(index, index_scatter=0.02))
            calibrator = bc.Calibrator(
                sky=(mock.known_sky, diffuse, bc.FittedSources()),
                gains=gains,
                beam=experiment.simulation("moderate", 0).beam,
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


def whole_sky():
    """The moderate scenario to the horizon, over the seeds 0 to 11."""
    scores, warned = {}, 0
    for seed in range(12):
        mock, cache = bc.scenario(seed=seed).run(seed=seed), bc.Cache()
        sky = (mock.known_sky, *FITTED)
        for name, calibrator in {
            "abscal": bc.Calibrator(sky=mock.known_sky, noise_scale=1),
            "free gains": bc.Calibrator(sky=sky),
            "Fourier gains": bc.Calibrator(sky=sky, gains=bc.FourierGains()),
        }.items():
            solution = calibrator.calibrate(mock.visibilities, cache=cache)
            warned += name != "abscal" and bool(solution.warnings)
            scores.setdefault(name, []).append(
                Score.of(solution, mock.amplitude, mock.tip, mock.tilt)
            )
    print(SCORE_HEADINGS)
    for name, values in scores.items():
        print(name, Score.median(values).cells())
    print(f"{warned} of 24 solutions with a fitted sky had a warning")
