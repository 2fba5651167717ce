"""Telling whether a correlator that averages by baseline has written sums or means."""

import numpy as np

from bayescal.core.data import Integer, divide_or_zero
from bayescal.core.scatter import curvatures
from bayescal.formats.file_header import FileHeader, finest_axes
from bayescal.formats.file_reader import FileReader

# Enough for each level to a few percent, where sums and means differ by a factor of four.
_CHANNELS_FOR_NOISE = 64


def holds_sums(header: FileHeader, pairs: Integer) -> bool | None:
    """Tell from the noise between channels whether data grow in proportion to their duration.

    None means that the data which would tell are all flagged.
    """
    if finest_axes(header.axes) is header.axes:
        return False
    numbers, crossed = np.unique(pairs), pairs[np.not_equal(*pairs.T)]
    file = FileReader.of_raw(header, np.r_[np.c_[numbers, numbers], crossed])
    times, channels = (np.arange(count) for count in file.axes.shape)
    middle = channels[max(len(channels) - _CHANNELS_FOR_NOISE, 0) // 2 :][:_CHANNELS_FOR_NOISE]
    data, nsamples = file.read(min(pol for pol in header.pols if pol[0] == pol[1]), times, middle)
    if not nsamples[len(numbers) :].any():
        return None
    autos = (
        np.abs(data[: len(numbers)]).astype(float)[np.searchsorted(numbers, crossed)].prod(axis=1)
    )
    pieces, axes = file.pieces[len(numbers) :, :, None], file.axes.select(freqs=middle)
    weights = divide_or_zero(nsamples[len(numbers) :] * pieces, autos) * axes.bandwidth_times
    good = (weights[..., :-2] > 0) & (weights[..., 1:-1] > 0) & (weights[..., 2:] > 0)
    # For noise alone, the median of these is 1.
    squares = np.abs(curvatures(data[len(numbers) :])) ** 2 * weights[..., 1:-1] / np.log(2)
    if len(lengths := np.unique(pieces[good.any(axis=2)])) < 2:
        return False
    levels = np.array([np.median(squares[good & (pieces == each)]) for each in lengths])
    ratios = levels / levels[0] / (lengths / lengths[0]) ** 2
    # Where the sky outweighs the noise, short baselines are brighter for a reason of their own.
    return bool(levels[0] < 3 * lengths[0] ** 2 and ((ratios > 0.5) & (ratios < 2)).all())
