"""Priors on any parameter, and templates, against quadrature and dense Gaussians."""

import sys

import attrs
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import bayescal as bc
from bayescal import fields
from tests import mocks

FAINT = bc.SyntheticSources(seed=1, min_flux=2)
SOURCE = bc.PointSource(ra="168 deg", dec="-28 deg", flux=60)


@pytest.fixture(scope="module")
def mock():
    return mocks.simulate(sky=(FAINT, SOURCE), missing=(), averaged=True, integrations=3)


def solve(mock, *sky, **options):
    options = {"sampler": mocks.QUICK, "beam": bc.AiryBeam(diameter=14.5), **options}
    return bc.Calibrator(sky=sky, **options).calibrate(mock.visibilities, cache=mocks.CACHE)


def assert_as_quadrature(fitted, name, fixed, log_prior, *, within=0.15):
    """Integrate the evidences of fixed values over the prior."""
    mean, std = fitted.hyperparameters[name]
    values = np.linspace(max(mean - 4 * std, mean / 10), mean + 4 * std, 8)
    heights = np.array([fixed(value).log_evidence + log_prior(value) for value in values])
    expected = logsumexp(heights) + np.log(values[1] - values[0])
    weights = np.exp(heights - heights.max())
    assert fitted.log_evidence == pytest.approx(expected, abs=2 * within)
    assert mean == pytest.approx(np.average(values, weights=weights), abs=2 * within * std)
    assert std == pytest.approx(np.sqrt(np.cov(values, aweights=weights, ddof=0)), rel=within)


def test_a_beams_diameter(mock):
    def with_diameter(diameter):
        return solve(mock, FAINT, SOURCE, beam=bc.AiryBeam(diameter=diameter))

    fitted = with_diameter(bc.Normal(mean="14 m", std="50 cm"))
    assert_as_quadrature(fitted, "airy.diameter", with_diameter, norm(14, 0.5).logpdf)
    mocks.assert_near_truth(fitted, mock)
    assert np.abs(fitted.sky.known - mock.truth["nn"].data).max() < 0.5


def test_a_flux_with_a_uniform_prior(mock):
    def with_flux(flux):
        return solve(mock, FAINT, attrs.evolve(SOURCE, flux=flux))

    fitted = with_flux(bc.Uniform(low=0, high=70))
    assert_as_quadrature(fitted, "point_source.flux", with_flux, lambda _: -np.log(70))


def test_the_fast_likelihood_fits_them_as_the_exact_one_does():
    mock = mocks.simulate(
        sky=(FAINT, SOURCE),
        missing=bc.SyntheticSources(seed=1, min_flux=1, max_flux=2),
        averaged=True,
    )
    sky = (
        FAINT,
        attrs.evolve(SOURCE, flux=bc.Normal(mean=45, std=15)),
        bc.Crosstalk(std=0.1),
        bc.FittedEnvelopes(),
    )
    fast, exact = (solve(mock, *sky, likelihood=kind) for kind in ("fast", "exact"))
    mocks.assert_same_gains(fast, exact, 0.3)
    (mean, std), (other, width) = (
        each.hyperparameters["point_source.flux"] for each in (fast, exact)
    )
    assert (mean, std) == (pytest.approx(other, abs=0.3 * width), pytest.approx(width, rel=0.2))
    assert abs(mean - 60) < 4 * std
    assert list(fast.sky.terms) == list(exact.sky.terms) == ["fitted_envelopes", "crosstalk"]


@attrs.frozen(kw_only=True)
class Correlated(bc.FittedSky):
    """Noise that is correlated between channels."""

    width: float = fields.quantity("Hz", within=(1e3, 1e9), fittable=True)

    def covariance(self, observation):
        (times, _, groups), freqs = observation.shape, observation.axes.freqs
        spectral = np.exp(-np.abs(np.subtract.outer(freqs, freqs)) / self.width)
        return np.kron(np.eye(2 * times), np.kron(spectral, np.eye(groups)))


def test_a_parameter_of_ones_own_covariance(mock):
    def with_width(width):
        term = Correlated(width=width, rms=0.3, spectrum=bc.PowerLaw(0.0))
        return solve(noisy, mock.true_sky, term, noise_scale=1.0)

    seen = bc.Observation(
        site=None, axes=mock.visibilities.axes, baselines=np.zeros((9, 3)), pol="nn", beam=None
    )
    covariance = 0.3**2 * Correlated(width=3e6, rms=1, spectrum=bc.PowerLaw(0.0)).covariance(seen)
    real, imaginary = (
        np.random.default_rng(0)
        .multivariate_normal(0 * covariance[0], covariance)
        .reshape(2, 3, 5, 9)
    )
    data = mock.visibilities.data.copy()
    data[..., 1:] += 0.8 * (real + 1j * imaginary)
    noisy = attrs.evolve(mock, data={"nn": attrs.evolve(mock.visibilities, data=data)})
    fitted = with_width(bc.Uniform(low=1e5, high=1e7))
    assert_as_quadrature(
        fitted, "Correlated.width", with_width, lambda _: -np.log(9.9e6), within=0.25
    )


def test_templates_are_marginalised_as_a_dense_gaussian(mock):
    bright = bc.BrightSource(ra="168 deg", dec="-28 deg", flux=50)
    calibrator = bc.Calibrator(
        sky=[FAINT, bright, bc.Crosstalk(std=0.2, degree=1)], beam=bc.AiryBeam(diameter=14.5)
    )
    likelihood = calibrator.likelihood_of(mock.visibilities, cache=mocks.CACHE)
    solution = likelihood.solution(likelihood.peak[None])
    sky, freqs = solution.sky, solution.axes.freqs
    seen = bc.Observation(
        site=solution.antennas.site,
        axes=solution.axes,
        baselines=sky.baselines,
        pol="nn",
        beam=calibrator.beam,
    )
    gains = mock.amplitude[..., None] * np.exp(
        -1j * np.dstack([mock.tip, mock.tilt]) @ sky.ideal_baselines.T
    )
    source = attrs.evolve(SOURCE, flux=50).visibilities(seen)
    columns = [0.3 * source, 0.3 * source * np.log(freqs / 150e6)[:, None]]
    for group in np.eye(9):
        for shape in (np.ones(5), np.linspace(-1, 1, 5)):
            columns += [
                0.2 * part * np.outer(shape, group) * np.ones((3, 1, 1)) for part in (1, 1j)
            ]
    modes = np.array([(gains * each).ravel().view(float) for each in columns])
    covariance = modes.T @ modes + np.diag(np.repeat(1.2**2 / sky.weights.ravel(), 2))
    residual = (sky.data - gains * (FAINT.visibilities(seen) + source)).ravel().view(float)
    found = likelihood.at(mock.amplitude, mock.tip, mock.tilt, noise_scale=1.2)
    assert found == pytest.approx(multivariate_normal(cov=covariance).logpdf(residual), abs=1e-4)


def test_each_terms_visibilities_are_its_own_posterior_mean():
    solution = mocks.small_solution()
    terms = solution.sky.terms
    assert list(terms) == ["fitted_diffuse", "fitted_sources"]
    np.testing.assert_allclose(sum(terms.values()), solution.sky.missing, atol=1e-9)
    lone = mocks.solve(
        mocks.small_mock(),
        sky=(mocks.small_mock().known_sky, bc.FittedDiffuse(), bc.FittedSources(rms=1e-3)),
    )
    assert np.abs(lone.sky.terms["fitted_sources"]).max() < 1e-3 * np.abs(lone.sky.missing).max()


def test_the_prior_transform_and_the_density_agree_with_the_evidence(mock):
    gains = bc.DelayGains() + bc.PolynomialGains(std=bc.LogNormal(median=0.1, sigma=1))
    mock = mocks.simulate(sky=SOURCE, missing=(), averaged=True, amplitude=0.8, tip=0.1, tilt=0)
    calibrator = bc.Calibrator(sky=mock.true_sky, gains=gains)
    likelihood, rng = calibrator.likelihood_of(mock.visibilities), np.random.default_rng(0)
    proposal = multivariate_normal(np.zeros(likelihood.ndim), 1.5)
    root, white = np.linalg.cholesky(likelihood.covariance), proposal.rvs(20_000, rng)
    weights = likelihood.log_posterior(likelihood.peak + white @ root.T) - proposal.logpdf(white)
    evidence = logsumexp(weights) - np.log(20_000) + np.log(np.diag(root)).sum()
    assert evidence == pytest.approx(calibrator.calibrate(mock.visibilities).log_evidence, abs=0.15)

    cube = rng.uniform(0.05, 0.95, likelihood.ndim)
    point = likelihood.prior_transform(cube)
    jacobian = (likelihood.prior_transform(cube + 1e-7 * np.eye(len(cube))) - point) / 1e-7
    assert likelihood.log_prior(point) == pytest.approx(-np.linalg.slogdet(jacobian)[1], abs=1e-3)


@attrs.frozen
class Ripples(bc.GainModel):
    """Two ripples, with their sizes in `std` or in their shapes."""

    as_array: bool

    def basis(self, axes):
        flat, sizes = bc.Modes(shapes=np.ones((1, 5, 1))), np.array([0.1, 0.001])
        shapes = np.cos(np.outer(np.arange(5), [1, 2]))[None]
        ripples = (
            bc.Modes(shapes=shapes, std=sizes)
            if self.as_array
            else bc.Modes(shapes=shapes * sizes, std=1.0)
        )
        return bc.GainBasis(
            log_amplitude=(flat, ripples), slope=(bc.Modes(shapes=np.eye(5)[None]),)
        )


def test_modes_take_a_std_each_and_report_their_coefficients(mock):
    first, second = (solve(mock, mock.true_sky, gains=Ripples(each)) for each in (True, False))
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-6)
    found = first.samples.coefficients
    logs = found["log_amplitude.free"] + found["log_amplitude.modes"] @ np.cos(
        np.outer([1, 2], np.arange(5))
    )
    np.testing.assert_allclose(np.exp(logs), first.samples.amplitude[:, 0])
    with pytest.raises(bc.InputError, match="1 or 2 positive numbers"):
        bc.Modes(shapes=np.ones((1, 5, 2)), std=np.ones(3))


def test_what_cannot_be_fitted_is_refused_with_the_reason(mock, files):
    beam = bc.AiryBeam(diameter=bc.Uniform(low=13, high=15))
    with pytest.raises(bc.InputError, match="against model files alone"):
        bc.Calibrator(sky=bc.ModelFiles(files=files / "model.uvh5"), beam=beam)
    with pytest.raises(
        bc.InputError, match=r"airy\.diameter cannot be fitted, because it changes none"
    ):
        solve(mock, mock.true_sky, beam=beam)
    with pytest.raises(bc.InputError, match="need numbers"):
        attrs.evolve(mocks.SMALL, beam=beam)


def test_a_small_lead_is_no_preference_and_results_have_names(mock, tmp_path):
    solution = solve(mock, mock.true_sky)

    def leading(margin, error):
        ahead = attrs.evolve(solution, evidence=np.array([solution.log_evidence + margin, error]))
        return bc.compare({"ahead": ahead, "behind": solution})

    assert [leading(*each).preferred for each in ((0.2, 0.01), (2, 1), (2, 0.1))] == [
        None,
        None,
        "ahead",
    ]
    assert "no preference" in repr(leading(0.2, 0.01))
    assert leading(6, 0.1)["behind"] is solution
    bc.save(solution, tmp_path)
    assert bc.load(tmp_path)["nn"].log_evidence == solution.log_evidence
    with pytest.raises(KeyError, match="Unknown solution 'ee'"):
        bc.load(tmp_path)["ee"]


def test_compare_shows_each_models_settings(files, tmp_path, run, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "my_beams.py").write_text(
        "import bayescal as bc\nclass Mine(bc.GaussianBeam): pass"
    )
    (tmp_path / "models.toml").write_text(
        'sky = [{ kind = "fitted_sources", spectrum = { kind = "power_law", index = -2.7 } }]\n'
        'max_baseline = 15\n[alternatives.airy]\n[alternatives.mine]\nbeam = "my_beams:Mine"'
    )
    status, printed = run(
        *("compare", files / "data.uvh5", "--model", files / "model.uvh5", "--pol", "nn"),
        *("--config", tmp_path / "models.toml", "--no-report", "--out", tmp_path),
    )
    assert status == 0
    for words in (
        "Settings of mine",
        "my_beams:Mine(",
        "fitted_sources alone",
        "no index_scatter",
        "only the prior",
    ):
        assert words in printed
    calibrator = bc.load_calibrator(
        tmp_path / "models.toml", models=files / "model.uvh5", alternative="mine"
    )
    assert type(calibrator.beam).__name__ == "Mine"


def test_a_value_beyond_a_uniform_prior_is_named(mock):
    with pytest.raises(bc.InputError, match=r"point_source\.flux beyond the edge of its prior"):
        solve(mock, FAINT, attrs.evolve(SOURCE, flux=bc.Uniform(low=10, high=50)))


def test_fitted_parameters_do_not_make_the_step_between_bands_look_real():
    flat = {"channels": 16, "channel_width": 2e5, "amplitude": 0.8, "tip": 0.02, "tilt": 0}
    mock = mocks.simulate(sky=(FAINT, SOURCE), missing=(), averaged=True, integrations=3, **flat)
    calibrator = bc.Calibrator(
        sky=[FAINT, attrs.evolve(SOURCE, flux=bc.Normal(mean=50, std=15))],
        beam=bc.AiryBeam(diameter=bc.Normal(mean=14, std=0.5)),
        gains=bc.PolynomialGains(degree=1),
        sampler=mocks.QUICK,
    )
    data = mock.visibilities
    halves = [
        attrs.evolve(
            data,
            axes=data.axes.select(slice(None), part),
            data=data.data[:, part],
            nsamples=data.nsamples[:, part],
        )
        for part in (slice(8), slice(8, 16))
    ]
    apart = [calibrator.calibrate(each, cache=mocks.CACHE) for each in halves]

    def step(low, high):
        return abs(high.amplitude[0, 0] - low.amplitude[0, -1])

    assert step(*bc.join(apart)) < step(*apart) / 3
