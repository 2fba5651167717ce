"""Delay power of visibilities in Jy² MHz, and that of the paper's stand-in for the 21 cm signal."""

import numpy as np

from bayescal.core.data import SPEED_OF_LIGHT, Complex, Real, jansky_per_kelvin
from bayescal.core.errors import InputError

# The reference signal in K, and the area in sr of a HEALPix pixel of nside 32.
_SIGNAL = 0.01
_PIXEL = 4 * np.pi / (12 * 32**2)
# ∫ B² dΩ of an Airy beam, in units of (λ/D)².
_SQUARED_BEAM = 0.585
# The cosines of the Blackman–Harris window. scipy.signal has it, but takes 0.3 s to import.
_TAPER = (0.35875, -0.48829, 0.14128, -0.01168)


def delay_power(values: Complex, freqs: Real) -> tuple[Real, Real]:
    """Return delays from zero up in s, and the mean power there over all but the last axis.

    Frequency is the last axis. Gaps and NaN are interpolated, so that they do not ring.
    """
    spacing = np.diff(freqs).min(initial=np.inf)
    steps = (freqs - freqs[0]) / spacing
    rows = [row for row in values.reshape(-1, len(freqs)) if np.isfinite(row).sum() > 1]
    if not rows or np.abs(steps - steps.round()).max() > 0.01:
        raise InputError("A delay spectrum needs two or more unflagged channels on an even grid.")
    grid = np.arange(round(steps[-1]) + 1)
    filled = [np.interp(grid, steps[np.isfinite(row)], row[np.isfinite(row)]) for row in rows]
    taper = np.cos(2 * np.pi * np.outer((grid + 1) / (len(grid) + 1), range(4))) @ _TAPER
    power = (
        (np.abs(np.fft.fft(np.array(filled) * taper)) ** 2).mean(axis=0)
        * spacing
        / 1e6
        / (taper @ taper)
    )
    half = np.arange(len(grid) // 2 + 1)
    return half / (len(grid) * spacing), (power[half] + power[-half]) / 2


def signal_power(frequency: float, diameter: float) -> float:
    """Return that of 10 mK of white noise in each MHz and each HEALPix pixel of nside 32."""
    beam = _SQUARED_BEAM * (SPEED_OF_LIGHT / frequency / diameter) ** 2
    return (_SIGNAL * jansky_per_kelvin(frequency)) ** 2 * _PIXEL * beam
