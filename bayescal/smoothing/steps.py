"""Places where a spectrum may have a step. The evidence then decides on each."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bayescal.core.data import Boolean, Real
from bayescal.smoothing.noise import LEAST_VARIANCE, local_mean
from bayescal.smoothing.rows import alike

# A polynomial and a step are fitted to this many channels on each side.
_SIDE, _DEGREE = 8, 4
# In units of its error. With the fit's ten degrees of freedom, the chance is below 1 in a million.
_STANDING_OUT = 12.0
# A solver slips between two minima, which leaves steps of its own, where its gains err by 0.1 or
# so. No step is sought where a channel's noise is over a third of that.
_MOST_NOISE = 0.03


def step_candidates(values: Real, seen: Boolean, freqs: Real) -> Boolean:
    """Mark the channels at which some measurements, shape (row, frequency), seem to step."""
    found = np.zeros(seen.shape, dtype=bool)
    for rows in alike(seen):
        if len(channels := np.flatnonzero(seen[rows[0]])) >= 2 * _SIDE:
            after, before = channels[_SIDE : 1 - _SIDE], channels[_SIDE - 1 : -_SIDE]
            steps = _standing_out(values[np.ix_(rows, channels)], freqs[channels])
            # Across a gap, a step cannot be told from a slope.
            found[np.ix_(rows, after)] = steps & (after - before <= 3)
    return found


def _standing_out(values: Real, freqs: Real) -> Boolean:
    """Mark the windows of channels that have a step in the middle, shape (row, window)."""
    axes, windows = _axes(freqs), sliding_window_view(values, 2 * _SIDE, axis=1).swapaxes(0, 1)
    windows = np.ascontiguousarray(windows)
    parts = windows @ axes
    misfits = windows - parts @ axes.swapaxes(1, 2)
    noise = np.vecdot(misfits, misfits).T / (2 * _SIDE - _DEGREE - 2) + LEAST_VARIANCE
    usual = np.exp(local_mean(np.log(noise), np.ones(noise.shape)))
    powers = parts[..., -1].T ** 2 / np.maximum(noise, usual)
    highest = ndimage.maximum_filter1d(powers, 2 * _SIDE + 1, mode="constant")
    return (powers > _STANDING_OUT**2) & (powers == highest) & (usual < _MOST_NOISE**2)


def _axes(freqs: Real) -> Real:
    """Return orthonormal polynomials and a step, shape (window, channel, function)."""
    x = sliding_window_view(freqs, 2 * _SIDE)
    x = (x - x.mean(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
    # Away from gaps, each window is spaced as the one before it.
    new = np.r_[True, np.abs(np.diff(x, axis=0)).max(axis=1) > 1e-12]
    # The step comes last, so that the last axis is the part of it that no polynomial has.
    step = np.broadcast_to(np.repeat([0.0, 1.0], _SIDE), x[new].shape)
    axes = np.linalg.qr(np.dstack([x[new, :, None] ** np.arange(_DEGREE + 1), step]))[0]
    return axes[new.cumsum() - 1]
