"""The warnings that follow from a solution's diagnostics."""

from collections.abc import Iterator

import numpy as np

from bayescal.core.data import Real
from bayescal.core.errors import counted, in_megahertz
from bayescal.core.warning import CodedWarning

FAINT = 0.05
"""A channel is nearly dead if its A is under this share of the sub-band's median."""

# Real arrays reach 1.3, from the noise of their relative gains. The range allows for that.
_CHI2_RANGE = (0.5, 1.5)
# Data cannot tell a brighter sky from a higher gain once the fitted power passes the known.
_RIVAL_SKY = 1.5
# In ln L: a rival is harmless at odds of 150 to 1, which is strong on Jeffreys' scale.
_RIVAL_MARGIN = 5.0
# In σ. Chance passes these in under one block in 1,000, even for the worst of 1,000 gain modes.
_PRIOR_TENSION = 5.0
_SKY_EXCESS = 6.0
# A correlation. It is this low if the model has about a third of the data's power.
_UNRELATED = 0.6
# A sky that is nearly symmetric correlates about as well either way, so a lead must be this clear.
_CONJUGATE_MARGIN = 0.05
# Less missing sky, or a better beam, than was expected does no harm.
_HARMLESS_IF_LOW = (".rms", ".distortion", ".sidelobe_error")


def chi2_by_chance(freedom: float) -> float:
    """Return how far a reduced χ² may stray from 1 by chance."""
    return 4 * np.sqrt(2 / freedom)


def bad_channel_warning(freqs: Real, ratio: float, *, refitted: bool) -> str:
    """Name the channels, given in Hz, that fit badly. The worst did `ratio` times the median's."""
    listed = ", ".join(f"{frequency / 1e6:.2f}" for frequency in np.sort(freqs))
    rest = "The others were fitted again" if refitted else "The others may be distorted"
    return CodedWarning(
        "bad_channels",
        f"{counted(len(freqs), 'channel')} flagged, at {listed} MHz, for fitting up to "
        f"{ratio:.0f} times worse than the median channel. {rest}.",
    )


def faint_channel_warning(freqs: Real) -> str:
    """Name the channels, given in Hz, that were too faint for the fit to converge."""
    return CodedWarning(
        "faint_channels",
        f"{counted(len(freqs), 'channel')} flagged, at {in_megahertz(freqs)}, for being nearly "
        f"dead: A is under {FAINT:.0%} of the sub-band's median. The others were fitted again.",
    )


def warnings(found: dict[str, float]) -> Iterator[str]:
    """Put into plain words whatever is amiss in the diagnostics."""
    for check in (_mismatch, misfit_warnings, _strained_sky, _strained_priors, _doubtful_peak):
        yield from check(found)


def _mismatch(found: dict[str, float]) -> Iterator[str]:
    # Much missing sky lowers the correlation too, so it counts only where the fit is strained.
    strained = found["reduced_chi2"] > _CHI2_RANGE[1] or found["missing_to_known_power"] > 1
    if strained and found["conjugate_coherence"] > max(
        found["coherence"] + _CONJUGATE_MARGIN, _UNRELATED
    ):
        yield CodedWarning(
            "conjugated",
            "The data and the known sky look conjugated: they correlate at "
            f"{found['coherence']:.2f}, but at {found['conjugate_coherence']:.2f} with one of "
            "them conjugated. Check the sign of the baselines in both.",
        )
    elif strained and found["coherence"] < _UNRELATED:
        yield CodedWarning(
            "unrelated",
            "The data and the known sky look unrelated: they correlate at only "
            f"{found['coherence']:.2f}. The gains are unreliable. Check the model's field, "
            "polarisation and beam, and the unit and frame of the antennas' positions.",
        )


def misfit_warnings(found: dict[str, float]) -> Iterator[str]:
    """Say so if the reduced χ² is far from 1."""
    chi2, chance = found["reduced_chi2"], chi2_by_chance(found["degrees_of_freedom"])
    if not min(_CHI2_RANGE[0], 1 - chance) <= chi2 <= max(_CHI2_RANGE[1], 1 + chance):
        cause = (
            "The model does not describe the data, or the noise is understated"
            if chi2 > 1
            else "The noise is overstated"
        )
        yield CodedWarning(
            "chi2",
            f"Reduced χ² is {chi2:.3g}, far from 1, with a noise scale of "
            f"{found['noise_scale']:.3g}. {cause}.",
        )


def _strained_sky(found: dict[str, float]) -> Iterator[str]:
    if found["missing_to_known_power"] > _RIVAL_SKY:
        yield CodedWarning(
            "sky_rivals_known",
            f"The fitted sky rivals the known one, with {found['missing_to_known_power']:.1f} "
            "times its power. The flux scale is unreliable, whatever χ² and the error bars "
            "say. Improve the known sky or the beam.",
        )
    if found["sky_prior_excess"] > _SKY_EXCESS:
        yield CodedWarning(
            "sky_unlike_prior",
            f"The missing sky is unlike its prior, by {found['sky_prior_excess']:.0f}σ, so the "
            "error bars are unreliable. A bright source far from the zenith, or a wrong beam, "
            "does this.",
        )


def _strained_priors(found: dict[str, float]) -> Iterator[str]:
    for key, sigmas in found.items():
        name = key.removesuffix("_tension")
        # χ² speaks for the noise scale.
        harmless = name == "noise_scale" or (name.endswith(_HARMLESS_IF_LOW) and sigmas < 0)
        if name != key and abs(sigmas) > _PRIOR_TENSION and not harmless:
            subject = "A mode of the gains" if name == "gains" else name
            cure = " For raw data, FourierGains needs free_scale." if name == "gains" else ""
            yield CodedWarning(
                "prior_tension",
                f"{subject} lies {abs(sigmas):.0f}σ from its prior, which biases the result. "
                f"Check the scale of the data and the model, or widen the prior.{cure}",
            )


def _doubtful_peak(found: dict[str, float]) -> Iterator[str]:
    if found["rival_peak_margin"] < _RIVAL_MARGIN:
        yield CodedWarning(
            "rival_peak",
            f"A phase slope has a rival peak, only {found['rival_peak_margin']:.1f} lower in "
            "ln L, which the error bars do not cover. Use more baselines or more integrations.",
        )
    if not found["optimiser_converged"]:
        yield CodedWarning(
            "optimiser_unconverged",
            "The optimiser has not converged, so the gains that had not settled are flagged.",
        )
