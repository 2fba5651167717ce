"""Each antenna's mean over the band, fitted again to the bright part of the known sky.

The full fit leans on the sky's faint modes, which come through sidelobes. Those differ most from
the model's and from one antenna to the next, and they would shift a gain that is meant for the main
lobe. So each baseline is projected on its known sky, and the same likelihood fits that one number.
"""

import numpy as np

from bayescal.calibration.antennas.block import AntennaBlock
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.inference.antennas import measuring
from bayescal.inference.antennas.equations import Equations
from bayescal.inference.antennas.information import Information
from bayescal.inference.antennas.likelihood import AntennaLikelihood
from bayescal.inference.antennas.modes import ModeBasis
from bayescal.inference.antennas.noise import SeparableNoise
from bayescal.inference.antennas.posterior import AntennaPosterior
from bayescal.inference.antennas.prior import AntennaPrior

_PASSES, _DRAWS = 3, 30
# The sky's errors have few modes, so their mean square may well be this many times its expectation.
_BY_CHANCE = 2.0


def band_means(fitted: Equations, sizes: list[float]) -> AntennaPosterior:
    """Return the posterior of a constant that is added to each antenna's ln g.

    `sizes` are the factors on the measured missing sky.
    """
    pulls, powers = (each.sum(axis=2, keepdims=True) for each in _projections(fitted))
    return _fitted(fitted.likelihood, pulls / powers, powers, sizes)


def beyond_chance(shifts: Complex, draws: Complex, places: Real) -> Complex:
    """Return the part of the shifts in the band means that their own errors do not explain.

    With a good beam the full fit is the more precise, and is kept. The flux scale, the phase slopes
    and all else are each judged by themselves.

    Args:
        shifts: Shape (antenna,).
        draws: Shape (draw, antenna): their errors.
        places: Shape (antenna, 2), in m.
    """
    arms, both = places - places.mean(axis=0), np.r_[shifts[None], draws]
    scale = np.broadcast_to(both.real.mean(axis=1, keepdims=True), both.shape)
    slopes = 1j * both.imag @ arms @ np.linalg.pinv(arms)
    kept = np.zeros_like(shifts)
    for part in (scale, slopes, both - scale - slopes):
        powers = (np.abs(part) ** 2).sum(axis=1)
        kept += part[0] * max(1 - _BY_CHANCE * powers[1:].mean() / max(powers[0], 1e-300), 0)
    return kept


def unfollowed_change(block: AntennaBlock, fitted: Equations, rng: np.random.Generator) -> Real:
    """Return the variance in time of each antenna's ln g that the gain model does not follow."""
    if len(block.times) == 1:
        return np.zeros(len(fitted.logs))
    joined = fitted.jacobian.shape[1] == 1
    pulls, powers = _before_joining(block, fitted) if joined else _projections(fitted)
    means = pulls.sum(axis=2, keepdims=True) / powers.sum(axis=2, keepdims=True)
    ratios = divide_or_zero(pulls, powers) - means
    found = _fitted(fitted.likelihood, ratios, powers, [1.0])
    changes, variances = found.equations.logs[:, 0], found.draw(_DRAWS, rng)[:, :, 0].var(axis=0)
    excess = np.abs(changes) ** 2 - _BY_CHANCE * variances
    return np.average(
        excess, axis=1, weights=fitted.likelihood.baselines.gather(powers)[:, 0]
    ).clip(0)


def _projections(fitted: Equations) -> tuple[Complex, Real]:
    """Return Σ m* r and Σ |m|² over the band, shape (baseline, 1, time)."""
    # A flagged sample's residual is what the others predict, so a group's members stay alike.
    known = fitted.jacobian
    return _summed(known, known, fitted.residuals)


def _before_joining(block: AntennaBlock, fitted: Equations) -> tuple[Complex, Real]:
    """Return the same for a block's own times, which the fit has averaged."""
    data, weights = block.calibrated(fitted.logs)
    data -= block.known
    pulls, powers = _summed(block.known * weights, block.known, data)
    noise = fitted.likelihood.noise.by_baseline[:, None, None]
    # A baseline that lacks a time has next to no say in it.
    return pulls * noise, np.maximum(powers, 1e-6 * powers.max(axis=2, keepdims=True)) * noise


def _summed(weighted: Complex, known: Complex, residuals: Complex) -> tuple[Complex, Real]:
    pulls, powers = (np.vecdot(weighted, each)[:, None] for each in (residuals, known))
    return pulls.astype(complex), powers.real.astype(float)


def _fitted(
    whole: AntennaLikelihood, ratios: Complex, powers: Real, sizes: list[float]
) -> AntennaPosterior:
    """Fit ratios ≈ θ_p + θ_q*, with a free θ at each point of their last axis."""
    baselines, variances, points = whole.baselines, whole.noise.by_baseline, powers.shape[2]
    norms, one, each_point = np.sqrt(powers), np.ones((1, 1)), np.eye(points)
    data, stds = np.ascontiguousarray(norms * (1 + ratios)), np.ones((2, points))
    prior = AntennaPrior(shapes=each_point[None], level=0, stds=stds, free=stds > 0)
    logs: Complex = np.zeros((len(whole.reference), 1, points), complex)
    for _ in range(_PASSES):
        calibrated = baselines.scaled(data, -logs)
        likelihood = AntennaLikelihood(
            baselines=baselines,
            reference=logs,
            data=calibrated,
            known=norms + 0j,
            noise=SeparableNoise.of(variances[:, None, None] + 0 * powers),
            covariances=measuring.measured_covariances(
                baselines,
                [ModeBasis(times=one, channels=each_point)] * len(baselines.classes),
                [(calibrated - norms)[each.rows] for each in baselines.classes],
                variances,
                sizes,
            ),
        )
        start = Equations.at(likelihood, prior, logs[:, 0])
        posterior = AntennaPosterior.near(start, Information.of(likelihood, norms + 0j, one))
        logs = posterior.equations.logs
    return posterior
