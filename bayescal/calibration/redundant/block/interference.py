"""Finding interference in a block's cross-correlations, before the fitted sky can absorb it.

No sky changes faster with time or frequency than a source on the horizon does, however wrong the
model is. So a burst stands out along time, and a steady transmitter along frequency.
"""

import attrs
import numpy as np

from bayescal.calibration.bursts import ShortBaselines
from bayescal.calibration.redundant.block.data import Block
from bayescal.core.data import Boolean, Complex, Real, wavenumber
from bayescal.core.errors import counted, in_megahertz
from bayescal.core.warning import CodedWarning

# A steady transmitter is sought in this many integrations, spread through the block, and in windows
# of at most this many channels, to bound the cost.
_ROWS, _CHANNELS = 3, 64
# The least fall of χ² for each degree of freedom. A flagged channel costs a gain, so it must fit as
# badly as one that is flagged after the fit.
_STEADY = 4.0
# A sample's rough gains keep to the peak that suits the median of this many before it.
_MEMORY = 7


def bursts_in(block: Block) -> Boolean:
    """Mark the samples, shape (time, frequency), that depart from their channel's course."""
    data, weights = block.data, block.weights
    if block.slots > 1:
        data, weights = _aligned(block, data, block.known, weights)
    return _shortest(block).bursts(data, weights, block.observation.axes)


def without_transmitters(block: Block) -> Block:
    """Flag the channels that depart from their neighbours, and name them."""
    counts, short = np.count_nonzero(block.weights, axis=(1, 2)), _shortest(block)
    parts = np.array_split(np.flatnonzero(counts), min(_ROWS, int(np.count_nonzero(counts))))
    rows, freqs = [part[counts[part].argmax()] for part in parts], block.observation.axes.freqs
    data, weights = _aligned(
        block,
        block.data[rows].swapaxes(0, 1),
        block.known[rows].swapaxes(0, 1),
        block.weights[rows].swapaxes(0, 1),
    )
    values = data[..., short.indices].transpose(1, 2, 0)
    weight = weights[..., short.indices].transpose(1, 2, 0)
    hit = np.zeros(len(freqs), dtype=bool)
    for window, series in short.series(values, weight, wavenumber(freqs), _CHANNELS, _STEADY):
        hit[window] = attrs.evolve(series, least_level=1.0).outliers()
    if not hit.any():
        return block
    warning = CodedWarning(
        "bad_channels",
        f"{counted(hit.sum(), 'channel')} flagged, at {in_megahertz(freqs[hit])}, for "
        "interference: the cross-correlations depart from their neighbours' as no sky or gain "
        "can. The others were fitted without them.",
    )
    return attrs.evolve(block.without_channels(hit), warnings=(*block.warnings, warning))


def _shortest(block: Block) -> ShortBaselines:
    return ShortBaselines.of(block.observation, block.weights, block.search.baselines)


def _aligned(block: Block, data: Complex, known: Complex, weights: Real) -> tuple[Complex, Real]:
    """Divide out rough gains. All have shape (sample, row, group). Return the data and weights.

    They are those of a fit to the known sky. If that is poor, the highest peak of the slopes hops
    from sample to sample, so the peak is chosen with what it lacked in the samples before.
    """
    data, weights, search = data * (weights > 0), weights.copy(), block.search
    for row in range(data.shape[1]):
        lacking = [np.zeros_like(known[0, 0])]
        for sample in np.flatnonzero(data[:, row].any(axis=1)):
            values, recent = data[sample, row], np.array(lacking[-_MEMORY:])
            usual = np.median(recent.real, axis=0) + 1j * np.median(recent.imag, axis=0)
            sky, seen = known[sample, row], values != 0
            peak = search.best((values * (sky + usual).conj())[None])
            slopes = search.climb(values * sky.conj(), peak)[0][0]
            amplitude = np.linalg.norm(values) / np.linalg.norm(sky[seen]).clip(1e-30)
            values *= search.turn(slopes) / amplitude
            weights[sample, row] *= amplitude**2
            lacking.append(np.where(seen, values - sky, usual))
    return data, weights
