"""The codes of warnings that were stored without them, by versions 1 and 2 of solutions.h5.

Those results cannot change, so nothing is to be added here.
"""

from bayescal.core.warning import OTHER

_CODES = {
    "gain_model_rejected": "The data reject the gain model",
    "amplitude_collapsed": "has collapsed or run away",
    "amplitude_unlike_plain": "the flux scale is in doubt",
    "slopes_unlike_plain": "The mean tip and tilt are",
    "beam_wrong": "beam looks wrong",
    "prior_wrong": "prior looks wrong",
    "conjugated": "look conjugated",
    "unrelated": "look unrelated",
    "feeds_swapped": "ee and nn look swapped",
    "chi2": "far from 1",
    "sky_rivals_known": "rivals the known one",
    "sky_unlike_prior": "is unlike its prior",
    "prior_tension": ("from its prior, which biases", "at the edge of its prior"),
    "rival_peak": "has a rival peak",
    "optimiser_unconverged": "optimiser has not converged",
    "sampler_unconverged": ("sampler has not converged", "may not have converged"),
    "parameters_unconverged": "has not converged",
    "bad_channels": "worse than the median channel",
    "faint_channels": "for being nearly dead",
    "noisy_channels": "times the usual noise",
    "noise_unlike_header": "the radiometer equation",
    "not_redundant": "are not redundant",
    "bad_antenna": "disagrees with its redundant groups",
    "averaged_with_gains": "look redundantly averaged",
    "gains_jump": ("relative gains jump", "arbitrary phases may jump"),
    "gains_absent": "not in the gain files",
    "untied_antennas": "tie them to the rest",
    "unsolved_degeneracies": "phase degeneracies",
    "collinear": "All baselines lie along",
    "off_grid": "are off the grid",
    "lst_mismatch": "LSTs differ",
    "model_coarse": "sampled too coarsely",
    "no_model": "for want of a known sky",
    "no_noise_level": "for want of a noise level",
    "no_signal": "for want of any signal",
    "one_direction": "for want of baselines",
}
"""Words that only warnings of that code hold, or those of a code above it."""


def guessed_code(warning: str) -> str:
    """Return the code that a stored warning's words imply."""
    for code, words in _CODES.items():
        if any(each in warning for each in ((words,) if isinstance(words, str) else words)):
            return code
    return OTHER
