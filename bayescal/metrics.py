"""The paper's measures of a calibration against a known truth."""

import numpy as np

from bayescal.core.data import SPEED_OF_LIGHT, Complex, Real, usable
from bayescal.core.errors import InputError
from bayescal.results.solution import Solution
from bayescal.results.wording import check_has_slopes

SIGNAL_THRESHOLD = 1e-7
"""The P_A in MHz² at which gain ripples match a 10 mK signal in the paper's field."""

# The frequency in Hz of hydrogen's 21 cm line.
_REST_FREQUENCY = 1420.405751e6
# The matter density of the Planck 2018 cosmology, with baryon acoustic oscillations included.
_OMEGA_MATTER = 0.3111


def ripple_spectrum(ratio: Real, freqs: Real) -> tuple[Real, Real]:
    """Return delays η > 0 in s, and P(η) = |DFT(δR W)|² Δν² in MHz².

    δR is the ratio less its mean, W is a Blackman–Harris window, and the DFT is unnormalised.

    Args:
        ratio: Shape (..., frequency). For the paper's P_A it is A_true / A. NaN counts as δR = 0.
        freqs: Shape (frequency,), ascending, in Hz, on an even grid that may have gaps.
    """
    spacing = np.diff(freqs).min(initial=np.inf)
    steps = (freqs - freqs[0]) / spacing
    if len(freqs) < 2 or np.abs(steps - steps.round()).max() > 0.01:
        raise InputError("A delay spectrum needs two or more channels on an even grid.")
    count = round(steps[-1]) + 1
    ripples = np.zeros((*ratio.shape[:-1], count))
    ripples[..., steps.round().astype(int)] = np.nan_to_num(
        ratio - np.nanmean(ratio, axis=-1, keepdims=True)
    )
    window = np.cos(np.outer(np.linspace(0, 2 * np.pi, count), range(4))) @ [
        0.35875,
        -0.48829,
        0.14128,
        -0.01168,
    ]
    power = np.abs(np.fft.rfft(ripples * window) * spacing / 1e6) ** 2
    return np.fft.rfftfreq(count, spacing)[1:], power[..., 1:]


def k_parallel(delays: Real, frequency: float) -> Real:
    """Convert delays in s to k∥ in h/Mpc, for 21 cm emission seen at `frequency` in Hz.

    k∥ = 2π η H₀ ν₂₁ E(z) / c (1 + z)², in the flat Planck 2018 cosmology.
    """
    expansion = _REST_FREQUENCY / frequency
    hubble = 1e5 * np.sqrt(_OMEGA_MATTER * expansion**3 + 1 - _OMEGA_MATTER)
    return 2 * np.pi * delays * hubble * _REST_FREQUENCY / (SPEED_OF_LIGHT * expansion**2)


def amplitude_bias(solution: Solution, amplitude: Real) -> float:
    """Return the mean of |A_true / A − 1|."""
    return float(np.nanmean(np.abs(amplitude / solution.amplitude - 1)))


def gain_error(solution: Solution, gains: Complex) -> float:
    """Return the RMS of |g / g_true − 1|, less the phase that all antennas share in each sample.

    It serves any solver. `gains` broadcast to shape (time, frequency, antenna); NaN is left out.
    """
    found = solution.antenna_gains()
    try:
        known = usable(found) & np.broadcast_to(usable(gains), found.shape)
    except ValueError:
        raise InputError(
            f"The true gains have shape {np.shape(gains)}, which does not broadcast to (time, "
            f"frequency, antenna) = {found.shape}."
        ) from None
    ratios = np.where(known, found, 0) / np.where(known, gains, 1)
    ratios *= np.exp(-1j * np.angle(ratios.sum(axis=2, keepdims=True)))
    return float(np.sqrt(np.mean(np.abs(ratios[known] - 1) ** 2)))


def slope_bias(solution: Solution, tip: Real, tilt: Real) -> tuple[float, float]:
    """Return the mean absolute errors of the tip and of the tilt, in rad/m."""
    check_has_slopes(solution)
    return float(np.nanmean(np.abs(solution.tip - tip))), float(
        np.nanmean(np.abs(solution.tilt - tilt))
    )


def mahalanobis_per_parameter(solution: Solution, amplitude: Real, tip: Real, tilt: Real) -> float:
    """Return m²/n, the squared Mahalanobis distance of the true gains per parameter.

    It is near 1 for honest error bars. The true gains broadcast to `solution.amplitude`.
    """
    check_has_slopes(solution)
    samples, live = solution.samples, np.isfinite(solution.amplitude)
    draws = np.hstack(
        [values[:, live] for values in (samples.amplitude, samples.tip, samples.tilt)]
    )
    truth = np.hstack(
        [np.broadcast_to(values, live.shape)[live] for values in (amplitude, tip, tilt)]
    )
    mean, scale = samples.mean(draws), np.maximum(samples.std(draws), 1e-300)
    _, widths, axes = np.linalg.svd(
        (draws - mean) / scale * np.sqrt(samples.weights)[:, None], full_matrices=False
    )
    spanned = widths > 1e-9 * widths[0]
    count, size = spanned.sum(), 1 / (samples.weights**2).sum()
    if size < 2 * count + 4:
        raise InputError(f"m² of {count} parameters needs more than {size:.0f} effective samples.")
    distance = (((axes[spanned] @ ((truth - mean) / scale)) / widths[spanned]) ** 2).sum()
    # The inverse of a sample covariance is too large by a known factor (Hartlap et al. 2007).
    return float(distance / count * (size - count - 2) / size)
