import numpy as np
import pytest
from scipy.stats import multivariate_normal

import bayescal as bc
from bayescal.samplers.checkpoint import journalled
from tests import mocks

CENTRE = np.array([1.5, -1.0, 0.5, 0.0])
COVARIANCE = 0.3 * np.eye(4) + 0.2
GAUSSIAN = multivariate_normal(CENTRE, COVARIANCE)
SHIFTED = bc.Problem(ndim=4, log_likelihood=lambda u: np.atleast_1d(GAUSSIAN.logpdf(u)))
LOG_EVIDENCE = multivariate_normal.logpdf(CENTRE, cov=COVARIANCE + np.eye(4))
SAMPLERS = [bc.ImportanceSampler(), bc.Dynesty(live_points=60), bc.Emcee(max_steps=200)]


@pytest.mark.parametrize(
    ("sampler", "runs"),
    [(bc.ImportanceSampler(), 30), (bc.Dynesty(live_points=60, method="unif"), 12)],
)
def test_the_stated_error_of_the_evidence_is_honest(sampler, runs):
    results = [sampler.run(SHIFTED, seed=seed) for seed in range(runs)]
    pulls = np.array(
        [(each.log_evidence - LOG_EVIDENCE) / each.log_evidence_error for each in results]
    )
    assert abs(pulls.mean()) < 3.5 / np.sqrt(runs)
    assert 0.4 < pulls.std() < 1.7


def test_importance_sampling_adapts_to_a_poor_fit():
    samples = bc.ImportanceSampler().run(SHIFTED)
    assert samples.diagnostics["sampler_adaptations"] > 0
    assert samples.effective_size >= 1000
    assert samples.warnings == ()


def test_importance_sampling_warns_when_it_cannot_adapt():
    ring = bc.Problem(ndim=6, log_likelihood=lambda u: -1e5 * (np.linalg.norm(u, axis=1) - 2) ** 2)
    assert "not converged" in bc.ImportanceSampler().run(ring).warnings[0]


def test_emcee_reports_its_convergence():
    assert "not converged" in bc.Emcee(max_steps=20).run(SHIFTED).warnings[0]
    samples = bc.Emcee().run(SHIFTED)
    assert samples.warnings == ()
    assert samples.diagnostics["steps"] >= 50 * samples.diagnostics["autocorrelation_time"]


def test_the_samplers_agree_on_a_calibration():
    mock = mocks.simulate(channels=2, integrations=3, amplitude=0.8, tip=0.1, tilt=-0.1)
    default, nested, chain = (
        mocks.solve(mock, sampler=each)
        for each in (bc.ImportanceSampler(), bc.Dynesty(live_points=150), bc.Emcee())
    )
    for other in (nested, chain):
        mocks.assert_same_gains(other, default, 0.3)
        np.testing.assert_allclose(mocks.errors_of(other), mocks.errors_of(default), rtol=0.2)
        assert other.warnings == ()
    assert nested.log_evidence == pytest.approx(default.log_evidence, abs=0.5)
    with pytest.raises(bc.InputError, match="no evidence"):
        _ = chain.log_evidence


class Counter:
    def __init__(self, limit=np.inf):
        self.calls, self.limit = 0, limit

    def __call__(self, points):
        self.calls += len(points)
        if self.calls > self.limit:
            raise KeyboardInterrupt
        return SHIFTED.log_likelihood(points)


def journalled_run(sampler, counter, path, seed=0):
    with journalled(bc.Problem(ndim=4, log_likelihood=counter), path) as problem:
        return sampler.run(problem, seed=seed)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_an_interrupted_run_resumes_to_the_same_samples(sampler, tmp_path):
    whole, path = Counter(), tmp_path / "journal"
    expected = sampler.run(bc.Problem(ndim=4, log_likelihood=whole))
    with pytest.raises(KeyboardInterrupt):
        journalled_run(sampler, Counter(0.8 * whole.calls), path)
    path.write_bytes(path.read_bytes()[:-5])
    rest = Counter()
    np.testing.assert_array_equal(journalled_run(sampler, rest, path).points, expected.points)
    assert rest.calls < 0.6 * whole.calls


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    path = tmp_path / "journal"
    journalled_run(SAMPLERS[0], Counter(), path)
    with pytest.raises(bc.InputError, match="another sampler or seed"):
        journalled_run(SAMPLERS[0], Counter(), path, seed=1)
    with pytest.raises(bc.InputError, match="other data"):
        journalled_run(SAMPLERS[0], lambda u: u[:, 0], path)
    path.write_text("my thesis")
    with pytest.raises(bc.InputError, match="not a checkpoint"):
        journalled_run(SAMPLERS[0], Counter(), path)
    assert path.read_text() == "my thesis"


def test_a_calibration_resumes_from_its_checkpoint(tmp_path):
    mock, path = mocks.small_mock(), tmp_path / "journal"
    first = mocks.calibrator(mock.known_sky).calibrate(
        mock.visibilities, checkpoint=path, cache=mocks.CACHE
    )
    size = path.stat().st_size
    second = mocks.calibrator(mock.known_sky).calibrate(
        mock.visibilities, checkpoint=path, cache=mocks.CACHE
    )
    assert (path.stat().st_size, second.log_evidence) == (size, first.log_evidence)


def test_the_default_falls_back_on_a_posterior_that_no_gaussian_covers():
    """A thin banana in two of six dimensions, whose evidence is 1."""

    def log_likelihood(points):
        x, y = points[:, 0], points[:, 1]
        return (y**2 - ((y - 3 * (x**2 - 1)) / 0.03) ** 2) / 2 - np.log(0.03)

    def narrowed(points):
        return log_likelihood(points) - 7.5 * points[:, 0] ** 2 + np.log(4)

    samples = bc.ImportanceSampler().run(bc.Problem(ndim=6, log_likelihood=narrowed))
    assert samples.diagnostics["sampler_tempered"]
    assert samples.diagnostics["effective_samples"] > 200
    assert abs(samples.log_evidence) < 2 * samples.log_evidence_error < 2
    assert samples.points[:, [0, 2]].std(axis=0) == pytest.approx([0.25, 1], rel=0.15)
