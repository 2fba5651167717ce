"""Finding interference in a block's cross-correlations, before the fitted sky can absorb it.

No sky changes faster with time or frequency than a source on the horizon does, however wrong the
model is. So a burst stands out along time, and a steady transmitter along frequency.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from bayescal.calibration.redundant.block.data import Block
from bayescal.core.data import (
    SIDEREAL_RATE,
    Axes,
    Boolean,
    Complex,
    Integer,
    Real,
    wavenumber,
)
from bayescal.core.errors import counted, in_megahertz
from bayescal.core.warning import CodedWarning
from bayescal.inference.outliers import SmoothSeries

# Interference reaches every group, and the sky is smoothest in the shortest. So this many serve.
_GROUPS = 16
# Longer series are cut into windows of at most these lengths, to bound the cost.
_TIMES, _CHANNELS = 32, 64
# A steady transmitter is sought in this many integrations, spread through the block.
_ROWS = 3
# A faint burst is sought in this many channels together.
_POOLED = 8
# The least rise of χ² for each degree of freedom. A flagged channel costs a gain, so it must fit as
# badly as one that is flagged after the fit.
_BURST, _WIDE_BURST, _STEADY = 2.0, 1.5, 4.0
# This share of the sky counts as noise. Relative gains and sources that set leave as much.
_ROUGH = 0.005
# A sample's rough gains keep to the peak that suits the median of this many before it.
_MEMORY = 7


def bursts_in(block: Block) -> Boolean:
    """Mark the samples, shape (time, frequency), that depart from their channel's course."""
    axes, hit = block.observation.axes, np.zeros(block.data.shape[:2], dtype=bool)
    data, weights, groups = block.data, block.weights, _shortest(block)
    if block.slots > 1:
        data, weights = _aligned(block, data, block.known, weights)
    live = np.flatnonzero(weights.any(axis=(0, 2)))
    data, weights = (each[..., groups].transpose(1, 2, 0) for each in (data, weights))
    # What is too faint to show in one channel may show in several together.
    for width, ratio in ((1, _BURST), (_POOLED, _WIDE_BURST)):
        for channels in np.array_split(live, -(-len(live) // width)):
            phases = SIDEREAL_RATE * axes.seconds * wavenumber(axes.freqs[channels[-1]])
            weight = weights[channels] * ~hit.T[channels, None]
            for window, series in _series(block, groups, data[channels], weight, phases, _TIMES):
                found = attrs.evolve(series, least_ratio=ratio).outliers()
                hit[np.ix_(window[found], channels)] = True
    return hit & block.weights.any(axis=2)


def without_transmitters(block: Block) -> Block:
    """Flag the channels that depart from their neighbours, and name them."""
    counts, groups = np.count_nonzero(block.weights, axis=(1, 2)), _shortest(block)
    parts = np.array_split(np.flatnonzero(counts), min(_ROWS, np.count_nonzero(counts)))
    rows, freqs = [part[counts[part].argmax()] for part in parts], block.observation.axes.freqs
    data, weights = _aligned(
        block, *(each[rows].swapaxes(0, 1) for each in (block.data, block.known, block.weights))
    )
    values, weight = (each[..., groups].transpose(1, 2, 0) for each in (data, weights))
    hit = np.zeros(len(freqs), dtype=bool)
    for window, series in _series(block, groups, values, weight, wavenumber(freqs), _CHANNELS):
        hit[window] = attrs.evolve(series, least_ratio=_STEADY, least_level=1.0).outliers()
    if not hit.any():
        return block
    warning = CodedWarning(
        "bad_channels",
        f"{counted(hit.sum(), 'channel')} flagged, at {in_megahertz(freqs[hit])}, for "
        "interference: the cross-correlations depart from their neighbours' as no sky or gain "
        "can. The others were fitted without them.",
    )
    return attrs.evolve(block.without_channels(hit), warnings=(*block.warnings, warning))


def _shortest(block: Block) -> Integer:
    live = np.flatnonzero(block.weights.any(axis=(0, 1)))
    lengths = np.linalg.norm(block.observation.baselines[live], axis=1)
    return live[lengths.argsort(kind="stable")[:_GROUPS]]


def _series(
    block: Block,
    groups: Integer,
    values: Complex,
    weights: Real,
    phases: Real,
    longest: int,
) -> Iterator[tuple[Integer, SmoothSeries]]:
    """Cut values, shape (row, group, sample), into windows of the samples that have data.

    `phases` are the most by which the sky's phase can have turned at each sample, in rad/m.
    """
    observation, samples = block.observation, np.flatnonzero(weights.any(axis=(0, 1)))
    lengths = np.linalg.norm(observation.baselines, axis=1)
    reach = (lengths + observation.reach - lengths.max())[groups, None, None]
    for window in np.array_split(samples, -(-len(samples) // longest)) if len(samples) > 2 else ():
        value, weight = values[..., window], weights[..., window]
        rough = _ROUGH**2 * np.median(np.abs(value[weight > 0]) ** 2)
        weight = weight / (1 + rough * weight)
        yield (
            window,
            SmoothSeries(
                values=value,
                weights=weight,
                correlations=np.sinc(reach * (phases[window, None] - phases[window]) / np.pi),
                levers=block.search.baselines[groups],
                least_ratio=_BURST,
                # A burst may have raised the stated noise, through the differences in time.
                least_level=float(rough * weight.max()),
            ),
        )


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
            amplitude = np.linalg.norm(values) / max(np.linalg.norm(sky[seen]), 1e-30)
            values *= search.turn(slopes) / amplitude
            weights[sample, row] *= amplitude**2
            lacking.append(np.where(seen, values - sky, usual))
    return data, weights


def burst_warning(bursts: Boolean, axes: Axes) -> str:
    """Name the samples, shape (time, frequency), that were flagged."""
    times = axes.times[bursts.any(axis=1)]
    return CodedWarning(
        "interference",
        f"{counted(bursts.sum(), 'sample')} flagged for interference that comes and goes, in "
        f"{len(times)} of the integrations from JD {times[0]:.5f} to {times[-1]:.5f}, at "
        f"{in_megahertz(axes.freqs[bursts.any(axis=0)])}. The gains were fitted without them.",
    )
