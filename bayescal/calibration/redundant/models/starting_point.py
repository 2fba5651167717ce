"""Choosing the peak of the posterior from which to start."""

from functools import partial

import attrs
import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.block.plain import PlainSolution
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.inference import start
from bayescal.inference.optimise import fit_gains
from bayescal.inference.posterior import GainPeak, Posterior

# Newton's steps for each candidate. They need only rank the peaks, for the best is then refined.
_TRIAL_STEPS = 12


@attrs.frozen(kw_only=True, eq=False)
class StartingPoint:
    """The best fit at the hyperparameters' medians.

    Attributes:
        fit: Of the gains.
        rival: The best fit on another peak, if one was worth trying.
        coherence: The correlation of the data with the known sky after the best slopes.
        conjugate_coherence: The same for the conjugated data.
    """

    fit: GainPeak
    rival: GainPeak | None
    coherence: float
    conjugate_coherence: float


def starting_point(
    block: Block, posterior: Posterior, sky_power: Real, *, anneal: bool, seed: int
) -> StartingPoint:
    """Search for slopes, climb from each promising set, and keep the best.

    `sky_power` is the missing sky's prior variance in Jy², shape (time, frequency, group).
    """
    search, theta = block.search, np.zeros(len(posterior.fitted))
    live = block.weights.any(axis=(0, 2))
    solve = partial(PlainSolution.of, each_integration=False, missing_power=sky_power)
    drift: Real = np.zeros((1, block.data.shape[1], len(search.reciprocal)))
    if posterior.parameters.basis.free_in_time:
        drift = start.slopes_since_start(block.data, solve(block).weights, search)
    steady = attrs.evolve(block, data=block.data * search.turn(drift))
    solved = solve(steady, anneal_seed=seed if anneal else None)
    data, known, weights = steady.data[:, live], block.known[:, live], solved.weights[:, live]
    plain = solved.slopes[0, live]
    candidates = [plain]
    if sky_power.any():
        for linked in start.linked_candidates(
            data, known, weights, block.observation.axes.freqs[live], search
        ):
            if all(search.differ(linked, other) for other in candidates):
                candidates.append(linked)
    amplitude = start.rough_amplitude(
        block.data, block.known, block.weights, (0, 2) if block.slots == 1 else (2,)
    )
    fits = [
        fit_gains(
            posterior,
            nearest_coefficients(block, posterior, amplitude, slopes, drift),
            theta,
            steps=_TRIAL_STEPS,
        )
        for slopes in candidates
    ]
    best, *others = sorted(fits, key=lambda fit: -fit.value)
    best = fit_gains(posterior, best.x, theta, near=True)

    def slopes_of(fit: GainPeak) -> Real:
        return posterior.parameters.gains(fit.x[None])[1][0]

    direct, conjugate = coherences(block, solved.weights, drift, plain)
    return StartingPoint(
        fit=best,
        rival=next((fit for fit in others if search.differ(slopes_of(fit), slopes_of(best))), None),
        coherence=direct,
        conjugate_coherence=conjugate,
    )


def coherences(block: Block, weights: Real, drift: Real, slopes: Real) -> tuple[float, float]:
    """Return the correlations of the known sky with the data, and with their conjugates.

    Args:
        block: The data.
        weights: Shape (time, frequency, group).
        drift: The slopes' changes in time, shape (time or 1, frequency, direction).
        slopes: The best ones, shape (channel with data, direction).
    """
    live, search = block.weights.any(axis=(0, 2)), block.search
    data, known, weights = (
        (block.data * search.turn(drift))[:, live],
        block.known[:, live],
        weights[:, live],
    )
    noise = 2 * divide_or_zero(weights, block.weights[:, live]).sum(axis=(0, 2))
    conjugate = search.best(start.cross_products(data.conj(), known, weights))
    return (
        _coherence(data * search.turn(slopes), known, weights, noise),
        _coherence(data.conj() * search.turn(conjugate), known, weights, noise),
    )


def nearest_coefficients(
    block: Block, posterior: Posterior, amplitude: Real, slopes: Real, drift: Real
) -> Real:
    """Fit the gain model to rough gains, with the slopes wrapped or unwrapped as suits its prior.

    `amplitude` has shape (slot, frequency). `slopes` and `drift` are as `coherences` takes them.
    """
    live, theta = block.weights.any(axis=(0, 2)), np.zeros(len(posterior.fitted))
    log_amplitude = np.log(np.where(amplitude > 0, amplitude, 1)).ravel()
    precision = posterior.parameters.precision(posterior.values(theta[None]))[0]
    trials = []
    for choice in (block.search.wrap(slopes), block.search.unwrap(slopes)):
        full = np.zeros((block.slots, *drift.shape[1:])) + drift
        full[:, live] += choice
        trials.append(
            posterior.parameters.nearest(
                log_amplitude, full.reshape(len(log_amplitude), -1), precision
            )
        )
    (wrapped, misfit), (unwrapped, smooth_misfit) = trials
    return unwrapped if block.lattice.exact and smooth_misfit < misfit - 1 else wrapped


def _coherence(data: Complex, known: Complex, weights: Real, noise: Real) -> float:
    """Return the mean over channels of the correlation, less the noise's weighted power."""
    overlap, *powers = (
        (weights * a * b.conj()).real.sum(axis=(0, 2))
        for a, b in ((data, known), (data, data), (known, known))
    )
    signal = np.maximum(powers[0] - noise, overlap**2 / powers[1])
    return float(np.mean(divide_or_zero(overlap, np.sqrt(signal * powers[1]))))
