"""The paper's problem against the paper's expression, evaluated literally. One thread for both."""

import attrs
import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

import bayescal as bc
from bayescal.core.progress import silent
from bayescal.inference.near_peak import NearPeakLikelihood
from bayescal.inference.reference import Reference
from bayescal.sky.missing.pixels import PixelResponse
from bayescal.study.experiment import Experiment
from tests.benchmarks.measuring import best_time, own_peak
from tests.mocks import assembled


def literal(block, term):
    """Return ln L(gains): form Λ and Υ = 1 + Re ΛᴴN⁻¹Λ over all pixels, then factor Υ."""
    real, imaginary = np.split(
        PixelResponse.of(block.observation, term.nside, 2 * term.radius).matrix, 2
    )
    root = np.sqrt(block.weights)
    scale = root * term.rms * term.spectrum.mean(block.observation.axes.freqs)[:, None]
    design = (real + 1j * imaginary) * scale.reshape(-1, 1)
    constant = np.log(block.weights / (2 * np.pi)).sum()

    def log_likelihood(gains):
        residual = (root * (block.data - gains * block.known)).ravel()
        system = np.broadcast_to(gains, root.shape).reshape(-1, 1) * design
        adjoint = system.conj().T
        factor = linalg.cholesky(np.eye(len(adjoint)) + (adjoint @ system).real, lower=True)
        explained = linalg.solve_triangular(factor, (adjoint @ residual).real, lower=True)
        return (
            constant
            + (explained @ explained - np.vdot(residual, residual).real) / 2
            - np.log(np.diag(factor)).sum()
        )

    return log_likelihood, design.shape[1]


def sampled_states(model):
    """Return the sampler's draws. A solution's samples stray further, by the band means' errors."""
    posterior, peak = model.posterior, model.climb(anneal=False, seed=0, progress=silent)[1]
    reference = Reference(posterior, peak, silent)
    drawn = bc.ImportanceSampler().run(reference.problem(), seed=0, progress=silent)
    x, theta, _ = reference.transform(drawn.points)
    return posterior.states(x, posterior.values(theta))


def run():
    simulation = Experiment().simulation("moderate", 0)
    mock = simulation.run()
    term = bc.FittedPixels(
        rms=simulation.missing[0].rms, spectrum=bc.PowerLaw(-2.6, reference=164e6)
    )
    calibrator = bc.Calibrator(
        sky=(mock.known_sky, term), beam=simulation.beam, gains=bc.FourierGains(), noise_scale=1
    )
    with threadpool_limits(1):
        model = assembled(calibrator, mock.visibilities)
        fast, (slow, pixels) = model.posterior.likelihood, literal(model.block, term)
        states = sampled_states(model)
        one, gains = states[:1], fast.gains(states)
        centre = attrs.evolve(
            one,
            log_amplitude=states.log_amplitude.mean(axis=0)[None],
            slopes=states.slopes.mean(axis=0)[None],
        )
        batched, expected = (
            NearPeakLikelihood(fast, centre),
            np.array([slow(each) for each in gains[:30]]),
        )

        unit = best_time(lambda: slow(gains[0]), 30)
        print(f"literal, {pixels} pixels: {1e3 * unit:.1f} ms")
        for name, function, points, repeats in (
            ("one call", fast, one, 300),
            ("batched, a point", batched, states, 5),
        ):
            seconds = best_time(
                lambda function=function, points=points: function(points), repeats
            ) / len(points)
            error = np.abs(function(states[:30]) - expected).max()
            print(
                f"{name}, {fast.rank} modes: {1e3 * seconds:.3f} ms, {unit / seconds:.0f}× "
                f"faster, within {error:.1g} in ln L"
            )
    seconds = best_time(lambda: calibrator.calibrate(mock.visibilities), 3)
    print(
        f"posterior and evidence, with set-up: {seconds:.2f} s, or {seconds / unit:.0f} literal "
        "calls"
    )
    print(f"peak memory: {own_peak():.2f} GB")
