"""Places where a spectrum may have a step. The evidence then decides on each."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayescal.core.data import Boolean, Real
from bayescal.smoothing.noise import LEAST_VARIANCE, local_mean

# A polynomial and a step are fitted to this many channels on each side.
_SIDE, _DEGREE = 8, 4
# In units of its error. With the fit's ten degrees of freedom, the chance is below 1 in a million.
_STANDING_OUT = 12.0
# A solver slips between two minima, which leaves steps of its own, where its gains err by 0.1 or
# so. No step is sought where a channel's noise is over a third of that.
_MOST_NOISE = 0.03


def step_candidates(values: Real, seen: Boolean, freqs: Real) -> set[int]:
    """Index the channels at which a measurement, shape (frequency,), seems to step."""
    channels = np.flatnonzero(seen)
    if len(channels) < 2 * _SIDE:
        return set()
    x, y = (sliding_window_view(each[channels], 2 * _SIDE) for each in (freqs, values))
    x = (x - x.mean(axis=1, keepdims=True)) / np.ptp(x, axis=1, keepdims=True)
    # The step comes last, so that the last axis is the part of it that no polynomial has.
    step = np.broadcast_to(np.repeat([0.0, 1.0], _SIDE), x.shape)
    axes = np.linalg.qr(np.dstack([x[..., None] ** np.arange(_DEGREE + 1), step]))[0]
    parts = np.einsum("wck,wc->wk", axes, y)
    misfits = ((y - np.einsum("wck,wk->wc", axes, parts)) ** 2).sum(axis=1)
    noise = misfits / (2 * _SIDE - _DEGREE - 2) + LEAST_VARIANCE
    usual = np.exp(local_mean(np.log(noise)[None], np.ones((1, len(noise))))[0])
    powers = parts[:, -1] ** 2 / np.maximum(noise, usual)
    highest = sliding_window_view(np.pad(powers, _SIDE), 2 * _SIDE + 1).max(axis=1)
    found = (
        np.flatnonzero((powers > _STANDING_OUT**2) & (powers == highest) & (usual < _MOST_NOISE**2))
        + _SIDE
    )
    # Across a gap, a step cannot be told from a slope.
    return set(channels[found[channels[found] - channels[found - 1] <= 3]].tolist())
