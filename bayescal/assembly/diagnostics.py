"""Numbers that show whether a fit can be trusted, and the warnings that follow from them."""

from collections.abc import Iterator

import numpy as np

from bayescal.assembly.block import Block
from bayescal.assembly.first_fit import FirstFit
from bayescal.assembly.model import BlockModel, SkyAtPeak
from bayescal.data import Complex, Real, divide_or_zero
from bayescal.errors import counted
from bayescal.inference.likelihood import States, to_cells
from bayescal.inference.optimise import Peak, fit_gains
from bayescal.inference.posterior import Posterior

_CHI2_RANGE = (0.5, 1.5)
_RIVAL_SKY = 1.5
_RIVAL_MARGIN = 5.0
_PRIOR_TENSION = 5.0
_SKY_EXCESS = 6.0
_BAD_CHANNEL = 4.0
_UNRELATED = 0.6
_CONJUGATE_MARGIN = 0.05


def measure(
    model: BlockModel, first: FirstFit, peak: Peak, sky: SkyAtPeak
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
    by_channel /= max(np.median(by_channel[counts > 0]), 1e-300)
    pulls = peak.fit.mean * np.sqrt(posterior.parameters.precision(values)[0])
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
        "gains_tension": float(np.abs(pulls).max()),
        **{
            f"{name}_tension": float(pull)
            for name, pull in zip(posterior.fitted, peak.fit.theta, strict=True)
        },
        "rival_peak_margin": float(min(margin, 1e6)),
        "coherence": first.coherence,
        "conjugate_coherence": first.conjugate_coherence,
        "optimiser_converged": float(peak.converged),
    }, by_channel / (_BAD_CHANNEL + 10 * _chance(freedom))


def _chance(freedom: float) -> float:
    """Return how far a reduced χ² may stray from 1 by chance."""
    return 4 * np.sqrt(2 / freedom)


def bad_channel_warning(freqs: Real, ratio: float, *, refitted: bool) -> str:
    """Name the channels, given in Hz, that fit badly. The worst did `ratio` times the median's."""
    listed = ", ".join(f"{frequency / 1e6:.2f}" for frequency in np.sort(freqs))
    rest = "The others were fitted again" if refitted else "The others may be distorted"
    return (
        f"{counted(len(freqs), 'channel')} flagged, at {listed} MHz, for fitting up to "
        f"{ratio:.0f} times worse than the median channel. {rest}."
    )


def _rival_margin(block: Block, posterior: Posterior, state: States, fitted: Complex) -> float:
    """Return the least fall of ln L from a free slope's best value to its second peak."""
    products = to_cells(block.weights * block.data * fitted.conj(), block.slots).sum(axis=2)
    products, margin = products / state.noise_scale[0] ** 2, np.inf
    for row in posterior.parameters.free_slope_modes @ products:
        slopes, scores = block.search.peaks(row, 2)
        if len(scores) == 2 and block.search.differ(*slopes):
            margin = min(margin, scores[0] - scores[1])
    return margin


def warnings(found: dict[str, float]) -> Iterator[str]:
    """Put into plain words whatever is amiss in the diagnostics."""
    chi2, chance = found["reduced_chi2"], _chance(found["degrees_of_freedom"])
    # Much missing sky lowers the correlation too, so it counts only where the fit is strained.
    strained = chi2 > _CHI2_RANGE[1] or found["missing_to_known_power"] > 1
    if strained and found["conjugate_coherence"] > max(
        found["coherence"] + _CONJUGATE_MARGIN, _UNRELATED
    ):
        yield (
            "The data and the known sky look conjugated: they correlate at "
            f"{found['coherence']:.2f}, but at {found['conjugate_coherence']:.2f} with one of "
            "them conjugated. Check the sign of the baselines in both."
        )
    elif strained and found["coherence"] < _UNRELATED:
        yield (
            "The data and the known sky look unrelated: they correlate at only "
            f"{found['coherence']:.2f}. The gains are unreliable. Check the model's field, "
            "polarisation and beam."
        )
    if not min(_CHI2_RANGE[0], 1 - chance) <= chi2 <= max(_CHI2_RANGE[1], 1 + chance):
        cause = (
            "The model does not describe the data, or the noise is understated"
            if chi2 > 1
            else "The noise is overstated"
        )
        yield (
            f"Reduced χ² is {chi2:.3g}, far from 1, with a noise scale of "
            f"{found['noise_scale']:.3g}. {cause}."
        )
    if found["missing_to_known_power"] > _RIVAL_SKY:
        yield (
            f"The fitted sky rivals the known one, with {found['missing_to_known_power']:.1f} "
            "times its power. The flux scale is unreliable, whatever χ² and the error bars say. "
            "Improve the known sky or the beam."
        )
    if found["sky_prior_excess"] > _SKY_EXCESS:
        yield (
            f"The missing sky is unlike its prior, by {found['sky_prior_excess']:.0f}σ, so the "
            "error bars are unreliable. A bright source far from the zenith, or a wrong beam, "
            "does this."
        )
    for key, pull in found.items():
        # χ² speaks for the noise scale, and less missing sky than was expected does no harm.
        name, harmless = (
            key.removesuffix("_tension"),
            key.endswith((".rms_tension", ".distortion_tension", ".sidelobe_error_tension"))
            and pull < 0,
        )
        if name not in (key, "noise_scale") and abs(pull) > _PRIOR_TENSION and not harmless:
            subject = "A mode of the gains" if name == "gains" else name
            cure = " For raw data, FourierGains needs free_scale." if name == "gains" else ""
            yield (
                f"{subject} lies {abs(pull):.0f}σ from its prior, which biases the result. Check "
                f"the scale of the data and the model, or widen the prior.{cure}"
            )
    if found["rival_peak_margin"] < _RIVAL_MARGIN:
        yield (
            f"A phase slope has a rival peak, only {found['rival_peak_margin']:.1f} lower in ln "
            "L, which the error bars do not cover. Use more baselines or more integrations."
        )
    if not found["optimiser_converged"]:
        yield "The optimiser has not converged, so the gains are unreliable."
