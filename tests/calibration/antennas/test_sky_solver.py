"""The sky solver on data with known gains."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import bayescal as bc
from tests.antenna_mocks import StatedNoise, complex_normal, drifts, grid, observe, reflections

LAYOUTS = {"random": 16, "redundant": grid(4), "partly": np.r_[grid(3), 40 * grid(2, 1.1) - 31]}


def bend(case, solution):
    """Return the RMS error that is left beside a straight line in frequency."""
    errors = case.errors(solution.antenna_gains())[0]
    line = np.vander(np.arange(len(errors)), 2)
    return np.std(errors - line @ np.linalg.lstsq(line, errors)[0])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_missing_sky_is_kept_out_of_the_gains(layout):
    ratios = []
    for seed in range(4):
        case = observe(seed, LAYOUTS[layout], channels=40, noise=0.1, logs=reflections(0.02))
        found, plain = case.solve(), case.calibrator().calibrate(case.visibilities)
        assert (found.warnings, found.flagged_antennas) == ((), {})
        assert case.rms(found) < case.rms(plain)
        ratios.append([bend(case, found) / bend(case, plain), case.pull(found)])
    bends, pulls = np.mean(ratios, axis=0)
    assert bends < 0.5
    assert 0.5 < pulls < 2
    assert found.reduced_chi2 == pytest.approx(1, abs=0.15)
    assert np.nanstd(found.residuals()) < 2 < np.nanstd(found.residuals(fitted=False))


def test_without_a_fitted_sky_it_is_least_squares():
    case = observe(2, 6, times=2, channels=3)
    rng, data = np.random.default_rng(0), case.visibilities
    case = case.changed(
        nsamples=rng.choice([0, 0.1, 1, 7], data.data.shape, p=[0.1, 0.3, 0.3, 0.3])
    )
    roots = np.sqrt(case.visibilities.nsamples / case.variances)
    known = case.known.on(data.antennas.baselines(data.pairs), data.axes)
    p, q = np.triu_indices(6, 1)

    def gains_of(x):
        return case.gains * np.exp(x.reshape(3, 6, 2) @ [1, 1j])

    def residuals(x):
        model = gains_of(x)[..., p] * gains_of(x)[..., q].conj() * known
        return (roots * (data.data - model)).ravel().view(float)

    expected = attrs.evolve(case, gains=gains_of(optimize.least_squares(residuals, np.zeros(36)).x))
    assert expected.pull(case.calibrator().calibrate(case.visibilities)) < 0.05


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    share=st.floats(0, 0.3),
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
    noise=st.sampled_from([0.03, 1.0, 15.0]),
)
def test_any_flags_units_and_noise_give_honest_gains(seed, share, unit, noise):
    case, rng = observe(seed, 10, channels=16, noise=noise), np.random.default_rng(seed)
    data = case.visibilities.data
    flags = rng.random(data.shape) < share
    flags[:, 5], flags[:, 9, :9], flags[:2, :, 20:24] = True, True, True
    case = attrs.evolve(case, gains=case.gains * np.sqrt(unit), variances=case.variances * unit**2)
    found = case.changed(data=np.where(flags, 1e9, data * unit), nsamples=1.0 * ~flags).solve()
    gains = found.antenna_gains()
    assert np.isnan(gains[:, 5]).all()
    assert np.isnan(gains[:, 9, 0]).all()
    assert np.isnan(gains).mean() < (0.3 if noise > 1 else 0.1)
    assert 0.4 < case.pull(found) < 2


def test_bad_antennas_and_channels_are_flagged_for_their_reasons():
    case, rng = observe(3, grid(5), noise=0.5), np.random.default_rng(0)
    data, pairs = case.visibilities.data.copy(), case.visibilities.pairs
    noise = np.sqrt(2 * case.variances) * complex_normal(rng, *data.shape)
    dead, loud, moved = ((pairs == number).any(axis=1) for number in (4, 22, 40))
    data[..., moved] *= np.exp(0.6j * rng.normal(size=moved.sum()))
    data[..., loud] += 3 * noise[..., loud]
    data[:, 7] += 60 * noise[0, 7]
    data[..., dead] = noise[..., dead]
    found = case.changed(data=data).solve()
    assert {key: list(each) for key, each in found.flagged_antennas.items()} == {
        "no signal": [4],
        "poor fit": [22, 40],
    }
    assert found.warning_codes == ("bad_channels",)
    assert "152.80 MHz" in found.warnings[0]
    assert np.isnan(found.antenna_gains()).mean() == pytest.approx(1 - 22 / 25 * 23 / 24)
    assert case.rms(found) < 1.5 * case.rms(case.solve())


def test_a_noisy_model_does_not_pull_the_amplitudes_down():
    case = observe(4, 14, times=8, missing=0.0, noise=3.0)
    noise = 3 * complex_normal(np.random.default_rng(0), *case.visibilities.data.shape)

    class OtherNight(bc.SkyComponent):
        def visibilities(self, observation):
            return case.known.visibilities(observation) + 2 * noise

    noisy = attrs.evolve(case, known=OtherNight())
    found, plain = noisy.solve(), noisy.calibrator().calibrate(case.visibilities)
    scales = [2 * case.errors(each.antenna_gains()).real.mean() for each in (found, plain)]
    assert abs(scales[0]) < 0.05
    assert scales[1] < -0.2


def test_a_conjugated_model_is_named():
    case = observe(5)
    try:
        found = case.changed(data=case.visibilities.data.conj()).solve()
    except bc.InputError as error:
        said = str(error)
    else:
        said = " ".join(found.warnings)
        assert np.isnan(found.antenna_gains()).all()
    assert "look conjugated" in said


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"places": 2}, "three antennas"), ({"noise": 1e4}, "correlate with the known sky")],
)
def test_data_that_fix_no_gains_are_refused(changes, words):
    with pytest.raises(bc.InputError, match=words):
        observe(6, **changes).solve()


def test_priors_on_the_known_sky_are_refused():
    case, source = observe(6, 5), bc.PointSource(ra=1.0, dec=-0.5, flux=bc.Normal(mean=3, std=1))
    with pytest.raises(bc.InputError, match=r"cannot fit point_source\.flux"):
        case.calibrator(source).calibrate(case.visibilities)


def test_draws_scatter_as_the_stated_errors_say_and_survive_storage(tmp_path):
    found = observe(7, grid(3), noise=0.1).solve()
    bc.save(found, tmp_path / "out")
    (stored,) = bc.load(tmp_path / "out")
    errors = np.log(stored.draw_gains(2000) / found.antenna_gains())[:, :1]
    np.testing.assert_allclose(errors.std(axis=0), found.gain_errors, rtol=0.15)
    # The missing sky is smooth, and so are the errors that it leaves.
    assert np.diff(errors, axis=2).std() < 0.5 * errors.std()


@attrs.frozen(kw_only=True)
class SmoothSky(bc.FittedSky):
    """Independent on each baseline, constant in time and correlated over 3 MHz."""

    def covariance(self, observation):
        times, _, baselines = observation.shape
        freqs = observation.axes.freqs
        spectral = np.exp(-((np.subtract.outer(freqs, freqs) / 3e6) ** 2))
        return np.kron(
            np.eye(2), np.kron(np.kron(np.ones((times, times)), spectral), np.eye(baselines))
        )


def with_smooth_sky(seed, places, rms, index=0.0, **sizes):
    """Return a tracked field whose missing sky is drawn from `SmoothSky`, and that covariance."""
    blank = observe(seed, places, **sizes).visibilities
    freqs, (times, _, pairs) = blank.axes.freqs, blank.data.shape
    spectrum = rms * (freqs / 150e6) ** index
    spectral = (
        2 * np.exp(-((np.subtract.outer(freqs, freqs) / 3e6) ** 2)) * np.outer(spectrum, spectrum)
    )
    values, axes = np.linalg.eigh(spectral)
    sky = (
        axes
        * np.sqrt(values.clip(0))
        @ complex_normal(np.random.default_rng(seed), len(freqs), pairs)
    )
    case = observe(seed, places, missing=0.0, extra=sky, **sizes)
    return case.changed(phase_paths=np.zeros((times, pairs))), spectral


def test_the_evidence_of_a_users_sky_is_that_of_a_dense_normal():
    case, spectral = with_smooth_sky(8, 5, 0.02, times=2, channels=6, noise=0.01)
    sky, data = SmoothSky(rms=0.02, spectrum=bc.PowerLaw(0.0)), case.visibilities
    found = case.calibrator(sky, noise_scale=1.0).calibrate(data)
    known, (p, q) = (
        case.known.on(data.antennas.baselines(data.pairs), data.axes),
        np.triu_indices(5, 1),
    )
    true = (case.gains[..., p] * case.gains[..., q].conj() * np.ones((2, 1, 1))).ravel()
    plain = np.outer(true, true.conj()) * np.kron(np.kron(np.ones((2, 2)), spectral), np.eye(10))
    plain += np.diag(np.tile(2 * case.variances.ravel(), 2))
    root = np.linalg.cholesky(plain)

    def residuals(x):
        gains = case.gains * np.exp(
            x[:30].reshape(6, 5) + 1j * np.c_[np.zeros(6), x[30:].reshape(6, 4)]
        )
        misfit = data.data - gains[..., p] * gains[..., q].conj() * known
        return np.sqrt(2) * np.linalg.solve(root, misfit.ravel()).view(float)

    fit = optimize.least_squares(residuals, np.zeros(54))
    expected = stats.norm.logpdf(fit.fun).sum() - np.linalg.slogdet(plain / 2)[1]
    expected -= np.linalg.slogdet(fit.jac.T @ fit.jac / (2 * np.pi))[1] / 2
    expected -= 30 * np.log(np.log(1e30) / 2) + 24 * np.log(2 * np.pi)
    assert found.log_evidence == pytest.approx(expected, abs=0.3)


def test_a_users_sky_has_its_size_fitted_and_its_spectrum_ranked():
    case, _ = with_smooth_sky(9, 12, 1.0, index=-9.0, channels=32, noise=0.1)
    rms = bc.LogNormal(median=3.0, sigma=1.0)
    models = {
        name: case.calibrator(SmoothSky(rms=rms, spectrum=bc.PowerLaw(index)))
        for name, index in (("falling", -9.0), ("rising", 9.0))
    }
    ranked = bc.compare(models, case.visibilities)
    assert ranked.preferred == "falling"
    ((mean, std),) = (v for k, v in ranked["falling"].hyperparameters.items() if k.endswith(".rms"))
    assert mean == pytest.approx(1, abs=0.15)
    assert std < 0.1
    assert 0.7 < case.pull(ranked["falling"]) < 1.4


def test_templates_take_up_what_they_describe():
    rng = np.random.default_rng(0)
    shape = complex_normal(rng, 4, 24, 66)

    class Ghost(bc.TemplateSky):
        def templates(self, observation):
            return bc.Templates(shapes=shape[..., None], std=bc.LogNormal(median=1.0, sigma=1.0))

    case = observe(10, missing=0.0, extra=4 * shape)
    found, plain = (case.calibrator(*each).calibrate(case.visibilities) for each in ([Ghost()], []))
    assert 0.7 < case.pull(found) < 1.3
    assert case.rms(found) < 0.2 * case.rms(plain)
    assert found.log_evidence > plain.log_evidence + 1000


FLAT = bc.PolynomialGains(degree=0)
RIVALS = {
    "reflection": (reflections(0.003), bc.ReflectionGains(delay=600e-9, std=0.003)),
    "drift": (drifts(0.02), bc.DriftingGains(base=FLAT, amplitude_std=0.03)),
}


@pytest.mark.parametrize("present", [True, False])
@pytest.mark.parametrize("effect", RIVALS)
def test_the_evidence_picks_the_true_gain_model(effect, present):
    logs, model = RIVALS[effect]
    picks = []
    for seed in range(10):
        case = observe(seed, 9, channels=16, noise=0.1, logs=logs if present else None)
        with_it, without = (case.solve(gains=each).log_evidence for each in (model, FLAT))
        picks.append(with_it > without)
    assert picks.count(present) >= 9


def test_a_reflections_delay_is_fitted_and_a_stiff_model_is_rejected():
    case = observe(11, channels=32, noise=0.1, logs=reflections(0.02))
    model = bc.ReflectionGains(
        delay=bc.Uniform(low=200e-9, high=1100e-9), std=bc.LogNormal(median=0.01, sigma=1.0)
    )
    found = case.solve(gains=model)
    assert found.hyperparameters["reflection.delay"][0] == pytest.approx(600e-9, rel=0.01)
    assert 0.015 < found.hyperparameters["gains.reflection_std"][0] < 0.06
    assert found.warnings == ()
    assert bend(case, found) < 0.3 * bend(case, case.solve())
    assert "gain_model_rejected" in case.solve(gains=FLAT).warning_codes


def test_gains_that_change_with_each_integration_are_followed():
    case = observe(12, 8, channels=6, missing=0.0, noise=0.1, logs=drifts(0.4))
    found = case.solve(gains=bc.IndependentGains())
    assert case.rms(found) < 0.1 * case.rms(case.calibrator().calibrate(case.visibilities))
    assert 0.5 < case.pull(found) < 2


@pytest.mark.parametrize("gains", [bc.FreeGains(), bc.DriftingGains(amplitude_std=1e-3)])
def test_a_change_that_the_model_does_not_follow_is_named_and_in_the_errors(gains):
    case = observe(13, 16, missing=0.05, noise=0.1, logs=drifts(0.15))
    found = case.solve(gains=gains)
    assert "gains_jump" in found.warning_codes
    assert found.flagged_antennas == {}
    assert 0.5 < case.pull(found) < 2


def test_three_antennas_get_honest_errors():
    cases = [observe(seed, 3, missing=0.1, noise=0.1) for seed in range(8)]
    assert 0.5 < np.median([case.pull(case.solve()) for case in cases]) < 2


def test_one_noisy_antenna_is_not_taken_for_a_wrong_header():
    case = observe(14, 12, times=8, missing=0.05)
    data, loud = case.visibilities.data.copy(), (case.visibilities.pairs == 7).any(axis=1)
    noise = np.sqrt(2 * case.variances) * complex_normal(np.random.default_rng(0), *data.shape)
    data[..., loud] += 20 * noise[..., loud]

    class Checked(StatedNoise):
        level = bc.AutomaticNoise().level

    found = case.changed(data=data).solve(noise=Checked(case.variances))
    assert (found.warnings, list(found.flagged_antennas["poor fit"])) == ((), [7])
