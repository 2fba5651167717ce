"""Numbers that show whether a fit can be trusted, and the warnings that follow from them."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from bayescal.assembly.block import Block
from bayescal.assembly.first_fit import FirstFit
from bayescal.data import Complex, Real, divide_or_zero
from bayescal.inference.likelihood import States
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


def measure(block: Block, posterior: Posterior, first: FirstFit, peak: Peak) -> dict[str, float]:
    """Describe the fit at the posterior's peak."""
    likelihood, values = posterior.likelihood, posterior.values(peak.fit.theta[None])
    state = posterior.states(peak.fit.mean[None], values)
    sky, factor = likelihood.sky_posterior(state)
    missing, gains = (
        likelihood.fitted_visibilities(state, sky[None])[..., 0],
        likelihood.gains(state)[0][..., None],
    )
    misfit = (
        likelihood.weights * np.abs(likelihood.data - gains * (likelihood.known + missing)) ** 2
    )
    seen = likelihood.weights * np.abs(gains) ** 2
    used, excess = _sky_modes(sky, factor, state.variance[0])
    freedom = max(2 * likelihood.count - len(peak.fit.x) - used, 1)

    channels = len(block.observation.axes.freqs)
    by_channel = divide_or_zero(
        *(
            part.reshape(block.slots, channels, -1).sum(axis=(0, 2))
            for part in (misfit, likelihood.weights > 0)
        )
    )
    pulls = peak.fit.mean * np.sqrt(posterior.parameters.precision(values)[0])
    margin = _rival_margin(block, posterior, state, likelihood.known + missing)
    if (
        first.rival is not None
        and first.fit.value - first.rival.value < 100 * state.noise_scale[0] ** 2
    ):
        rival = fit_gains(posterior, first.rival.x, peak.fit.theta, near=True, steps=10)
        if block.search.differ(posterior.parameters.gains(rival.x[None])[1], state.slopes):
            margin = min(margin, peak.fit.log_marginal - rival.log_marginal)
    return {
        "reduced_chi2": float(misfit.sum() / freedom),
        "degrees_of_freedom": float(freedom),
        "worst_channel_chi2_ratio": float(
            by_channel.max() / max(np.median(by_channel[by_channel > 0]), 1e-300)
        ),
        "worst_channel_hz": float(block.observation.axes.freqs[by_channel.argmax()]),
        "noise_scale": float(state.noise_scale[0]),
        "sky_modes": float(likelihood.rank),
        "missing_to_known_power": float(
            (seen * np.abs(missing) ** 2).sum() / (seen * np.abs(likelihood.known) ** 2).sum()
        ),
        "sky_prior_excess": excess,
        "gains_tension": float(np.abs(pulls).max()),
        **{
            f"{name}_tension": float(pull)
            for name, pull in zip(posterior.fitted, peak.fit.theta, strict=True)
        },
        "rival_peak_margin": float(min(margin, 1e6)),
        "coherence": first.coherence,
        "conjugate_coherence": first.conjugate_coherence,
        "optimiser_converged": float(peak.converged),
    }


def _sky_modes(sky: Real, factor: Real, variance: Real) -> tuple[float, float]:
    """Return the degrees of freedom that the sky takes, and how far it strays from its prior.

    In the eigenbasis of the sky's posterior, a mode of signal-to-noise power λ has a mean whose
    variance is λ/(1 + λ) if the prior is right. A bright source that the prior does not expect
    puts too much into the modes of one range of λ. The worst range's excess is given in σ.
    """
    if not len(sky):
        return 0.0, 0.0
    root = np.sqrt(variance)[:, None] * factor
    strengths, axes = linalg.eigh(root @ root.T)
    measured = strengths > 2
    deviates = ((sky / np.sqrt(variance)) @ axes)[measured] ** 2 / (1 - 1 / strengths[measured])
    excess = 0.0
    for part in np.array_split(deviates, min(4, len(deviates))) if len(deviates) else ():
        # Wilson and Hilferty's cube root makes a χ² nearly normal.
        spread = 2 / (9 * len(part))
        excess = max(excess, (np.cbrt(part.mean()) - 1 + spread) / np.sqrt(spread))
    return float((1 - 1 / np.maximum(strengths, 1)).sum()), float(excess)


def _rival_margin(block: Block, posterior: Posterior, state: States, model: Complex) -> float:
    """Return the least fall of ln L from a free slope's best value to its second peak."""
    likelihood, margin = posterior.likelihood, np.inf
    fitted = likelihood.gains(state)[0][..., None] * model
    products = (likelihood.weights * likelihood.data * fitted.conj()).sum(
        axis=2
    ) / state.noise_scale[0] ** 2
    for row in posterior.parameters.free_slope_modes @ products:
        slopes, scores = block.search.peaks(row, 2)
        if len(scores) == 2 and block.search.differ(*slopes):
            margin = min(margin, scores[0] - scores[1])
    return margin


def warnings(found: dict[str, float]) -> Iterator[str]:
    """Put into plain words whatever is amiss in the diagnostics."""
    chi2, chance = found["reduced_chi2"], 4 * np.sqrt(2 / found["degrees_of_freedom"])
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
    if found["worst_channel_chi2_ratio"] > _BAD_CHANNEL + 10 * chance:
        yield (
            f"The channel at {found['worst_channel_hz'] / 1e6:.2f} MHz fits "
            f"{found['worst_channel_chi2_ratio']:.0f} times worse than the median channel. If "
            "that is interference, flag it."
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
        name, harmless = key.removesuffix("_tension"), key.endswith(".rms_tension") and pull < 0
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
