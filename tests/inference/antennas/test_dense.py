"""The likelihood and the evidence of each antenna's gain, against a dense multivariate normal."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from bayescal.inference.antennas import posterior
from bayescal.inference.antennas.baselines import Baselines
from bayescal.inference.antennas.covariance import ClassCovariance
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.hyperparameters import Hyperposterior
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.likelihood import AntennaLikelihood
from bayescal.inference.antennas.modes import ModeBasis
from bayescal.inference.antennas.noise import SeparableNoise
from bayescal.inference.antennas.prior import AntennaPrior
from tests.antenna_mocks import complex_normal

TIMES, CHANNELS, COUNT = 3, 4, 5


class Dense:
    """Five antennas, four of them on a line, with flags, unequal noise and two templates."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        pairs = [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3), (0, 3), (4, 0), (1, 4), (2, 4), (4, 3)]
        self.p, self.q = np.transpose(pairs)
        groups, shape = np.array([0, 0, 0, 1, 1, 2, 3, 4, 5, 6]), (len(pairs), TIMES, CHANNELS)
        places = np.array([[0, 0, 0], [9, 0, 0], [18, 0, 0], [27, 0, 0], [7, 31, 0.0]])
        baselines = Baselines(first=self.p, second=self.q, groups=groups, positions=places)
        times, channels = (stats.unitary_group.rvs(n, random_state=rng) for n in shape[1:])
        own, shared = (size * rng.lognormal(0, 2, shape[1:]) for size in (0.01, 0.1))
        levels, by_time, by_channel = (rng.lognormal(0, 0.3, n) for n in shape)
        places = rng.choice(np.prod(shape), 14, replace=False)
        excess = np.r_[np.full(8, np.inf), rng.lognormal(-2, 1, 6)]
        noise = SeparableNoise(
            by_baseline=0.01 * levels,
            by_time=by_time,
            by_channel=by_channel,
            places=places,
            excess=excess,
        )
        self.reference = 0.3 * complex_normal(rng, COUNT, 1, CHANNELS)
        self.known = 300 + 100 * complex_normal(rng, *shape)
        self.templates, self.stds = complex_normal(rng, 2, *shape), np.array([0.3, 2.0])

        modes, scales = np.kron(times, channels), np.sqrt(np.outer(by_time, by_channel)).ravel()
        each, group = (
            scales[:, None] * (modes * powers.ravel()) @ modes.conj().T * scales
            for powers in (own, shared)
        )
        sky = np.kron(np.eye(len(pairs)), each) + np.kron(groups[:, None] == groups, group)
        variances = np.outer(0.01 * levels, scales**2).ravel()
        variances[places] += excess
        self.seen = np.isfinite(variances)
        self.products = self.gains_of(self.reference)
        factors = self.products.ravel()[self.seen]
        plain = (
            factors[:, None] * (sky + np.diag(variances))[self.seen][:, self.seen] * factors.conj()
        )
        columns = np.transpose([self.real(self.products * each) for each in self.templates])
        self.covariance = np.block([[plain.real, -plain.imag], [plain.imag, plain.real]]) / 2
        self.covariance += (columns * self.stds**2) @ columns.T
        drawn = rng.multivariate_normal(np.zeros(len(columns)), self.covariance)
        self.data = self.products * self.known
        self.data.ravel()[self.seen] += [1, 1j] @ drawn.reshape(2, -1)

        white = noise.whitening
        covariance = ClassCovariance(
            members=baselines.classes[0],
            modes=ModeBasis(times=times, channels=channels),
            noise=noise.by_baseline,
            own=own,
            shared=shared,
        )
        self.likelihood = AntennaLikelihood(
            baselines=baselines,
            reference=self.reference,
            data=np.where(self.seen.reshape(shape), self.data / self.products, 77) * white,
            known=self.known * white,
            noise=noise,
            covariances=[covariance],
            templates=self.templates * white,
            template_stds=self.stds,
        )

    def gains_of(self, logs):
        gains = np.exp(logs) * np.ones((TIMES, 1))
        return gains[self.p] * gains[self.q].conj()

    def real(self, values):
        return np.r_[values.ravel()[self.seen].real, values.ravel()[self.seen].imag]

    def fit(self, prior, logs):
        flat = prior.shapes.reshape(-1, prior.shapes.shape[2])
        wanted = np.broadcast_to(logs, (COUNT, *prior.shapes.shape[:2])).reshape(COUNT, -1)
        start = np.linalg.lstsq(flat, wanted.T)[0].T
        equations = Equations.at(self.likelihood, prior, start - 1j * start.imag.mean(axis=0))
        information = Information.of(self.likelihood, equations.jacobian, prior.courses)
        return posterior.AntennaPosterior.near(equations, information)

    def jacobian(self, prior, logs):
        """Differentiate the data's mean by each coefficient's real and imaginary parts."""
        columns = []
        for antenna, part, mode in np.ndindex(COUNT, *prior.stds.shape):
            step = np.zeros((COUNT, *prior.shapes.shape[:2]), complex)
            step[antenna] = 1e-6 * 1j**part * prior.shapes[..., mode]
            change = (self.gains_of(logs + step) - self.gains_of(logs - step)) * self.known
            columns.append(self.real(change) / 2e-6)
        return np.transpose(columns)


def gaussian_prior(drifting):
    shapes = np.eye(CHANNELS)[None] * np.ones((TIMES if drifting else 1, 1, 1))
    if drifting:
        shapes = np.dstack(
            [shapes, np.linspace(-1, 1, TIMES)[:, None, None] * np.ones((CHANNELS, 1))]
        )
    stds = np.array([[0.3], [0.2]]) * np.r_[np.ones(CHANNELS), [0.01] * drifting]
    return AntennaPrior(shapes=shapes, level=0.0, stds=stds, free=np.zeros(stds.shape, bool))


@given(seed=st.integers(0, 999))
def test_the_likelihood_is_that_of_a_dense_normal(seed):
    dense = Dense(seed)
    logs = dense.reference + 1e-3 * complex_normal(np.random.default_rng(seed), COUNT, 1, CHANNELS)
    logs -= 1j * logs.imag.mean(axis=0)
    # A prior of one point leaves only the sky, the templates and the fillings to integrate over.
    # That point is ln g = 0, so the trial gains go into the known sky, and so do the reference's.
    shown = dense.likelihood.predicted(logs) * dense.products
    dense.likelihood, stds = attrs.evolve(dense.likelihood, known=shown), np.full((2, 1), 1e-12)
    pinned = AntennaPrior(shapes=np.ones((1, CHANNELS, 1)), level=0.0, stds=stds, free=stds == 0)
    found, _ = dense.fit(pinned, 0 * logs).log_evidence(None)
    mean = dense.real(dense.gains_of(logs) * dense.known)
    expected = stats.multivariate_normal(mean, dense.covariance).logpdf(dense.real(dense.data))
    assert found == pytest.approx(expected, abs=0.01, rel=1e-4)


@pytest.mark.parametrize("drifting", [False, True])
def test_the_evidence_and_the_errors_are_those_of_a_dense_normal(drifting):
    dense, prior = Dense(1), gaussian_prior(drifting)
    found = dense.fit(prior, dense.reference)
    logs, (peak, _, _) = found.equations.logs, found.equations.split(found.equations.point)
    jacobian, variances = dense.jacobian(prior, logs), np.tile(prior.stds.ravel() ** 2, COUNT)
    mean = dense.real(dense.gains_of(logs) * dense.known) - jacobian @ peak.ravel()
    total = dense.covariance + (jacobian * variances) @ jacobian.T
    residuals = np.linalg.solve(total, dense.real(dense.data) - mean)
    expected = -(residuals @ total @ residuals + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    assert found.converged
    assert found.log_evidence(None) == (pytest.approx(expected, abs=0.01), 0)

    hessian = jacobian.T @ np.linalg.solve(dense.covariance, jacobian) + np.diag(1 / variances)
    draws = np.random.default_rng(0).multivariate_normal(
        0 * variances, np.linalg.inv(hessian), 4000
    )
    errors = prior.change([1, 1j] @ draws.reshape(-1, COUNT, *prior.stds.shape))
    errors -= 1j * errors.imag.mean(axis=1, keepdims=True)
    sizes = found.draw(4000, np.random.default_rng(1)).std(axis=0)
    np.testing.assert_allclose(sizes, errors.std(axis=0), rtol=0.07)
    step = prior.change([1, 1j] @ (variances * (jacobian.T @ residuals)).reshape(COUNT, 2, -1))
    gaps = step - logs
    assert np.abs((gaps - 1j * gaps.imag.mean(axis=0)) / sizes).max() < 0.05


def test_free_gains_have_the_evidence_of_uniform_priors():
    dense, ranges = Dense(2), np.array([[30.0], [2 * np.pi]]) * np.ones(CHANNELS)
    prior = AntennaPrior(
        shapes=np.eye(CHANNELS)[None], level=0.0, stds=ranges / np.sqrt(2 * np.pi), free=ranges > 0
    )
    found = dense.fit(prior, dense.reference)
    logs = found.equations.logs
    # The first antenna's phases are integrated out at once, for the data do not depend on them.
    kept = np.ones((COUNT, 2, CHANNELS), bool)
    kept[0, 1] = False
    jacobian = dense.jacobian(prior, logs)[:, kept.ravel()]
    hessian = jacobian.T @ np.linalg.solve(dense.covariance, jacobian)
    mean = dense.real(dense.gains_of(logs) * dense.known)
    expected = stats.multivariate_normal(mean, dense.covariance).logpdf(dense.real(dense.data))
    expected -= np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    expected -= np.log(ranges * np.ones(kept.shape))[kept].sum()
    assert found.log_evidence(None)[0] == pytest.approx(expected, abs=0.01)


def test_the_estimates_of_a_large_fit_agree_with_the_exact_ones(monkeypatch):
    dense, prior = Dense(3), gaussian_prior(drifting=True)
    exact, rng = dense.fit(prior, dense.reference), np.random.default_rng(0)
    expected, sizes = exact.log_evidence(rng)[0], exact.draw(2000, rng).std(axis=0)
    monkeypatch.setattr(posterior, "_AFFORDABLE", 7e5)
    rough = dense.fit(prior, dense.reference)
    values, errors = np.transpose([rough.log_evidence(rng) for _ in range(20)])
    assert values.mean() == pytest.approx(expected, abs=errors.mean())
    assert 0.5 < values.std() / errors.mean() < 1.5
    assert 0.7 < np.median(rough.draw(2000, rng).std(axis=0) / sizes) < 1.3


@given(seed=st.integers(0, 999), size=st.integers(1, 12))
def test_conjugate_gradients_solve_and_find_the_eigenvalues(seed, size):
    rng = np.random.default_rng(seed)
    axes, values = linalg.qr(rng.normal(size=(size, size)))[0], np.arange(1.0, size + 1)
    matrix, target = (axes * values) @ axes.T, axes.sum(axis=1)
    solution, lanczos = posterior.conjugate_gradients(matrix.dot, target, 0.0, size)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, target), atol=1e-8)
    np.testing.assert_allclose(np.linalg.eigvalsh(lanczos), values, rtol=1e-6)


@given(centre=st.floats(-2, 2), width=st.floats(0.003, 30))
def test_hyperparameters_are_integrated_as_gaussians_are(centre, width):
    centres, widths = np.array([centre, -1.0]), np.array([width, 0.1])

    def log_likelihood(deviates):
        return stats.norm.logpdf(centres, deviates, widths).sum()

    found = Hyperposterior.of(log_likelihood, [17, 17])
    expected = stats.norm.logpdf(centres, 0, np.hypot(1, widths)).sum()
    assert log_likelihood(found.best) + found.log_volume == pytest.approx(expected, abs=0.15)
    spread = found.draw(2000, np.random.default_rng(0)).std(axis=0)
    np.testing.assert_allclose(spread, widths / np.hypot(1, widths), rtol=0.3)
