"""Numbers that show whether a fit can be trusted."""

import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.calibration.redundant.models.base import BlockModel, SkyAtPeak
from bayescal.calibration.redundant.models.starting_point import StartingPoint
from bayescal.core.data import Complex, Real, divide_or_zero
from bayescal.inference.likelihood import States, to_cells
from bayescal.inference.optimise import Peak, fit_gains
from bayescal.inference.posterior import Posterior
from bayescal.results.diagnostics import chi2_by_chance

# χ² over the median channel's, beyond chance: residuals that are twice the usual size.
_BAD_CHANNEL = 4.0
# Files hold single precision, so a misfit below this share of the data's power tells nothing.
_ROUNDING = 1e-14


def measure(
    model: BlockModel, first: StartingPoint, peak: Peak, sky: SkyAtPeak
) -> tuple[dict[str, float], Real]:
    """Describe the fit at its peak. Also return each channel's χ² over the limit for a good one."""
    block, posterior = model.block, model.posterior
    values, state = posterior.values(peak.fit.theta[None]), posterior.state_at(peak.fit)
    gains = np.exp(state.log_amplitude[0, :, None]) * block.search.turn(-state.slopes[0])
    gains = gains.reshape(*block.live.shape, -1)
    fitted = gains * (block.known + sky.missing)
    misfit, seen = (
        block.weights * np.abs(block.data - fitted) ** 2,
        block.weights * np.abs(gains) ** 2,
    )
    counts = np.count_nonzero(block.weights, axis=(0, 2))
    freedom = max(2 * counts.sum() - len(peak.fit.x) - sky.freedom, 1)
    by_channel = divide_or_zero(misfit.sum(axis=(0, 2)), counts)
    rounding = _ROUNDING * (block.weights * np.abs(block.data) ** 2).sum() / counts.sum()
    by_channel /= max(np.median(by_channel[counts > 0]), rounding, 1e-300)
    gain_sigmas = peak.fit.mean * np.sqrt(posterior.parameters.precision(values)[0])
    margin = _rival_margin(block, posterior, state, fitted)
    if (
        first.rival is not None
        and first.fit.value - first.rival.value < 100 * state.noise_scale[0] ** 2
    ):
        rival = fit_gains(posterior, first.rival.x, peak.fit.theta, near=True, steps=10)
        if block.search.differ(posterior.parameters.gains(rival.x[None])[1], state.slopes):
            margin = min(margin, peak.fit.log_marginal - rival.log_marginal)
    return {
        "reduced_chi2": float((misfit.sum() + sky.misfit) / freedom),
        "degrees_of_freedom": float(freedom),
        "worst_channel_chi2_ratio": float(by_channel.max()),
        "worst_channel_hz": float(block.observation.axes.freqs[by_channel.argmax()]),
        "noise_scale": float(state.noise_scale[0]),
        "sky_modes": float(sky.modes),
        "missing_to_known_power": float(
            (seen * np.abs(sky.missing) ** 2).sum() / (seen * np.abs(block.known) ** 2).sum()
        ),
        "sky_prior_excess": sky.excess,
        "gains_tension": float(np.abs(gain_sigmas).max()),
        **{
            f"{name}_tension": float(sigmas)
            for name, sigmas in zip(posterior.fitted, peak.fit.theta, strict=True)
        },
        "rival_peak_margin": float(min(margin, 1e6)),
        "coherence": first.coherence,
        "conjugate_coherence": first.conjugate_coherence,
        "optimiser_converged": float(peak.converged),
    }, by_channel / (_BAD_CHANNEL + 10 * chi2_by_chance(freedom))


def _rival_margin(block: Block, posterior: Posterior, state: States, fitted: Complex) -> float:
    """Return the least fall of ln L from a free slope's best value to its second peak."""
    products = to_cells(block.weights * block.data * fitted.conj(), block.slots).sum(axis=2)
    products, margin = products / state.noise_scale[0] ** 2, np.inf
    for row in posterior.parameters.free_slope_modes @ products:
        slopes, scores = block.search.peaks(row, 2)
        if len(scores) == 2 and block.search.differ(*slopes):
            margin = min(margin, scores[0] - scores[1])
    return margin
