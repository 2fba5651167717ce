"""The repartitioned evidence against a plain nested run on the raw prior."""

import dynesty
import numpy as np
import pytest
from scipy.special import ndtri

import bayescal as bc
from tests import mocks
from tests.mocks import assembled


def test_repartitioning_keeps_the_evidence_and_the_posterior():
    noise = bc.RadiometerNoise(system_temperature=6000)
    mock = mocks.simulate(
        channels=1, integrations=3, amplitude=0.9, tip=0.1, tilt=-0.07, noise=noise
    )
    calibrator = bc.Calibrator(
        sky=(mock.known_sky, bc.FittedDiffuse(rms=bc.LogNormal(median=10, sigma=0.7))),
        gains=bc.FreeGains(min_amplitude=0.1, max_amplitude=10),
        noise_scale=bc.Uniform(low=0.5, high=2),
        sampler=bc.ImportanceSampler(effective_samples=4000),
    )
    solution = calibrator.calibrate(mock.visibilities)
    posterior = assembled(calibrator, mock.visibilities).posterior
    # The reciprocal cell of a hexagonal grid of 14.6 m, written out afresh.
    cell = 2 * np.pi / 14.6 * np.array([[1, -1 / np.sqrt(3)], [0, 2 / np.sqrt(3)]])

    def prior(cube):
        return np.r_[np.log(0.1) + np.log(100) * cube[0], (cube[1:3] - 0.5) @ cell, ndtri(cube[3:])]

    def log_likelihood(point):
        return posterior.likelihood(
            posterior.states(point[None, :3], posterior.values(point[None, 3:]))
        )[0]

    raw = dynesty.NestedSampler(
        log_likelihood,
        prior,
        5,
        nlive=250,
        sample="rwalk",
        walks=15,
        rstate=np.random.default_rng(0),
    )
    raw.run_nested(dlogz=0.1, print_progress=False)
    error = np.hypot(raw.results.logzerr[-1], solution.log_evidence_error)
    assert error < 0.3
    assert solution.log_evidence == pytest.approx(raw.results.logz[-1], abs=3 * error)
    amplitude = np.average(
        np.exp(raw.results.samples[:, 0]), weights=raw.results.importance_weights()
    )
    assert solution.amplitude.item() == pytest.approx(
        amplitude, abs=0.3 * solution.amplitude_std.item()
    )


def test_gaussian_gain_priors_are_normalised():
    """With priors far tighter than the data, the evidence is the likelihood at the priors' mean."""
    mock = mocks.simulate(missing=[], amplitude=1, tip=0.1, tilt=-0.07)
    tight, fixed = (
        bc.Calibrator(sky=mock.known_sky, gains=gains, noise_scale=1).calibrate(mock.visibilities)
        for gains in (
            bc.DriftingGains(amplitude_std=1e-8, slope_std=1e-10, order=2),
            bc.FreeGains(),
        )
    )
    assert tight.log_evidence == pytest.approx(fixed.log_evidence, abs=0.1)
