"""The fast likelihood against a dense multivariate normal."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import Covariance, multivariate_normal

import bayescal as bc
from bayescal.inference.likelihood import MarginalLikelihood, States, from_cells, to_cells
from bayescal.inference.near_peak import NearPeakLikelihood
from bayescal.inference.optimise import expand
from tests import mocks

TIMES, CHANNELS, BASELINES = 3, 4, 5


def dense(data, mean, covariance, weights, gains, noise_scale):
    """ln N(data; g mean, g K gᵀ + noise), with real and imaginary parts stacked."""
    g, good = gains.ravel(), np.tile(weights.ravel() > 0, 2)
    turn = np.block([[np.diag(g.real), -np.diag(g.imag)], [np.diag(g.imag), np.diag(g.real)]])[good]
    total = turn @ covariance @ turn.T + np.diag(noise_scale**2 / np.tile(weights.ravel(), 2)[good])
    residual = (data - gains * mean).ravel()
    factor = np.linalg.cholesky(total)
    return multivariate_normal.logpdf(
        np.r_[residual.real, residual.imag][good], cov=Covariance.from_cholesky(factor)
    )


def random_case(seed, slots, sizes, flagged, coloured, points=1):
    rng = np.random.default_rng(seed)
    shape, rank, cells = (TIMES, CHANNELS, BASELINES), sum(sizes), slots * CHANNELS

    def complex_normal(*size):
        return rng.standard_normal((*size, 2)) @ [1, 1j]

    arrays = {
        "data": complex_normal(*shape),
        "known": complex_normal(*shape),
        "modes": complex_normal(*shape, rank),
    }
    arrays["weights"] = rng.uniform(0.5, 9, shape) * (rng.random(shape) >= flagged)
    baselines = rng.uniform(-30, 30, (BASELINES, 2))
    likelihood = MarginalLikelihood(
        **{name: to_cells(values, slots) for name, values in arrays.items()},
        baselines=baselines,
        families=sizes if coloured else (),
    )
    states = States(
        log_amplitude=rng.normal(0, 0.3, (points, cells)),
        slopes=rng.normal(0, 0.1, (points, cells, 2)),
        noise_scale=rng.uniform(0.5, 2, points),
        variance=rng.uniform(0.1, 3, (points, rank)),
        spectral_factors=rng.uniform(0.5, 2, (points, cells, len(sizes))) if coloured else None,
    )
    return likelihood, states, arrays


CASES = {
    "seed": st.integers(0, 1000),
    "slots": st.sampled_from([1, TIMES]),
    "sizes": st.sampled_from([[0], [1], [6], [3, 4], [2, 1, 5]]),
    "flagged": st.sampled_from([0, 0.3]),
    "coloured": st.booleans(),
}


@given(**CASES)
def test_equals_a_dense_normal(seed, slots, sizes, flagged, coloured):
    likelihood, states, arrays = random_case(seed, slots, sizes, flagged, coloured, points=3)
    for point, value in enumerate(likelihood(states)):
        gains = np.exp(
            states.log_amplitude[point, :, None]
            - 1j * states.slopes[point] @ likelihood.baselines.T
        )
        gains = np.broadcast_to(gains.reshape(slots, CHANNELS, -1), arrays["data"].shape)
        modes = arrays["modes"] * np.sqrt(states.variance[point])
        if coloured:
            modes = modes * np.repeat(states.spectral_factors[point], sizes, axis=1).reshape(
                slots, CHANNELS, 1, sum(sizes)
            )
        stacked = np.r_[modes.real, modes.imag].reshape(2 * gains.size, sum(sizes))
        expected = dense(
            arrays["data"],
            arrays["known"],
            stacked @ stacked.T,
            arrays["weights"],
            gains,
            states.noise_scale[point],
        )
        assert value == pytest.approx(expected, abs=1e-8)


@given(**CASES)
def test_gradient_matches_finite_differences(seed, slots, sizes, flagged, coloured):
    likelihood, state, _ = random_case(seed, slots, sizes, flagged, coloured)
    step = np.random.default_rng(seed).standard_normal((slots * CHANNELS, 3)) * [1e-5, 1e-6, 1e-6]
    up, down = (
        attrs.evolve(
            state,
            log_amplitude=state.log_amplitude + sign * step[:, 0],
            slopes=state.slopes + sign * step[:, 1:],
        )
        for sign in (1, -1)
    )
    assert (likelihood.expand(state).gradient * step).sum() == pytest.approx(
        (likelihood(up) - likelihood(down))[0] / 2, rel=1e-5, abs=1e-9
    )


def test_curvature_in_the_slopes_matches_finite_differences():
    likelihood, state, _ = random_case(1, 1, [6], 0.2, False)
    jacobian = np.eye(3 * CHANNELS).reshape(CHANNELS, 3, -1)
    step = np.random.default_rng(0).standard_normal((CHANNELS, 3)) * [0, 1e-7, 1e-7]
    up, down = (
        likelihood.expand(attrs.evolve(state, slopes=state.slopes + s * step[:, 1:])).gradient
        for s in (1, -1)
    )
    predicted = likelihood.expand(state).precision(jacobian, exact=True) @ step.ravel()
    np.testing.assert_allclose(predicted, (down - up).ravel() / 2, rtol=1e-4)


def test_cells_round_trip():
    values = np.arange(60).reshape(TIMES, CHANNELS, BASELINES)
    for slots in (1, TIMES):
        np.testing.assert_array_equal(from_cells(to_cells(values, slots), slots), values)


def real_posterior(sky, flagged=0.0, **options):
    mock = mocks.simulate(
        integrations=12,
        integration_time=10,
        channels=12,
        channel_width=2e5,
        max_baseline=15,
        amplitude=0.8,
        tip=0.1,
        tilt=-0.05,
    )
    keep = np.random.default_rng(0).random(mock.visibilities.data.shape) >= flagged
    data = attrs.evolve(mock.visibilities, nsamples=mock.visibilities.nsamples * keep)
    model = mocks.assembled(bc.Calibrator(sky=(mock.known_sky, *sky), **options), data)
    return model.block, model.posterior


@pytest.mark.parametrize("flagged", [0, 0.7])
@pytest.mark.parametrize("index", [-2.6, bc.Normal(mean=-2.6, std=0.5)])
def test_interpolated_and_truncated_modes_equal_the_whole_covariance(flagged, index):
    terms = (bc.FittedDiffuse(spectrum=bc.PowerLaw(index, index_scatter=0.02)), bc.FittedSources())
    block, posterior = real_posterior(terms, flagged)
    x = np.repeat([np.log(0.8), 0.1, -0.05], 12)[None]
    values = posterior.values(np.full((1, len(posterior.fitted)), -0.4))
    freqs, covariance = (
        np.broadcast_to(block.observation.axes.freqs[:, None], (2, *block.data.shape)).ravel()
        / 150e6,
        0,
    )
    for term, name, power, scatter in zip(
        terms,
        ("fitted_diffuse", "fitted_sources"),
        (values.get("fitted_diffuse.index", -2.6), -2.8),
        (0.02, 0.2),
        strict=True,
    ):
        product = np.outer(freqs, freqs)
        spectrum = product**power * np.exp((scatter * np.log(product)) ** 2 / 2)
        covariance = covariance + values[f"{name}.rms"] ** 2 * spectrum * term.covariance(
            block.observation
        )
    gains = 0.8 * np.exp(-1j * block.ideal_baselines @ [0.1, -0.05]) * np.ones(block.data.shape)
    expected = dense(
        block.data, block.known, covariance, block.weights, gains, values["noise_scale"][0]
    )
    assert posterior.likelihood(posterior.states(x, values))[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "gains", [bc.FourierGains(free_scale=True, slope_std=0.01), bc.DriftingGains(slope_std=1e-3)]
)
def test_posterior_gradient_matches_finite_differences(gains):
    _, posterior = real_posterior(mocks.FITTED, gains=gains)
    theta = np.zeros(len(posterior.fitted))
    cells = np.ones(posterior.parameters.live.size)
    x = posterior.parameters.nearest(
        np.log(0.8) * cells,
        np.outer(cells, [0.1, -0.05]),
        posterior.parameters.precision(posterior.values(theta[None]))[0],
    )[0]
    fit = expand(posterior, x, theta)
    step = np.linalg.solve(fit.factor.T, np.random.default_rng(0).standard_normal(len(x))) * 0.02
    up, down = posterior.log_density(np.array([x + step, x - step]), np.array([theta, theta]))
    assert step @ fit.factor @ fit.factor.T @ fit.step == pytest.approx((up - down) / 2, abs=1e-3)


@pytest.mark.parametrize("spread", [1e-4, 2e-3, 0.3])
def test_batches_near_the_peak_keep_their_error_bound(spread):
    _, posterior = real_posterior([bc.FittedPixels()])
    rng, x = np.random.default_rng(0), np.repeat([np.log(0.8), 0.1, -0.05], 12)
    fast = NearPeakLikelihood(
        posterior.likelihood, posterior.states(x[None], posterior.values(np.zeros((1, 2))))
    )
    points = (
        x
        + rng.normal(0, spread, (300, 36)) * np.repeat([1, 0.05, 0.05], 12)
        + rng.normal(0, 0.03, (300, 1)) * np.repeat([1, 0, 0], 12)
    )
    states = posterior.states(points, posterior.values(rng.normal(0, 0.1, (300, 2))))
    np.testing.assert_allclose(fast(states), posterior.likelihood(states), atol=0.01, rtol=0)
