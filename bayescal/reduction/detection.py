"""Telling raw data from those that have their relative gains applied."""

import numpy as np

from bayescal.core.data import Antennas, Axes, Boolean, Complex, Real, divide_or_zero
from bayescal.core.errors import InputError
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_reader import FileReader
from bayescal.reduction.raw_data import grouped_pairs, layout_of
from bayescal.reduction.relative.solver import Sums, squared
from bayescal.reduction.ties import Links

# The channels vote, so that RFI in a few cannot decide. Further files are read if one is flagged.
_PROBED_CHANNELS = 8


def needs_relative_gains(dataset: Dataset, antennas: Antennas, tolerance: float) -> bool:
    """Tell from a few samples whether the baselines of a group disagree, as raw ones do.

    Without redundancy nothing shows that data are calibrated, so they are taken to be raw.
    """
    files, numbers = dataset.files, antennas.numbers
    if not layout_of(dataset, antennas, tolerance).redundant:
        return bool(np.not_equal(*files.pairs.T).any())
    pairs, links = grouped_pairs(files.pairs, antennas, tolerance)
    if np.bincount(links.group).max(initial=0) < 2:
        return False
    backwards = numbers[links.first] != pairs[:, 0]
    probed = [file for file in files.files if file.parallel_hands]
    for number in _middle_first(len(probed)):
        header = probed[number]
        try:
            file = FileReader.of_raw(header, np.r_[np.c_[numbers, numbers], pairs])
            times, count = np.array([len(file.axes.times) // 2]), len(file.axes.freqs)
            channels = np.unique(
                ((np.arange(_PROBED_CHANNELS) + 0.5) / _PROBED_CHANNELS * count).astype(int)
            )
            pol = min(header.parallel_hands)
            data, nsamples = (each[:, 0] for each in file.read(pol, times, channels))
        except InputError:
            continue
        axes, count = file.axes.select(times, channels), len(numbers)
        good = ~dataset.flags.antennas(axes, pol[0], numbers)[0].T
        weights = nsamples[count:] * good[links.first] * good[links.second]
        cross = np.where(backwards[:, None], data[count:].conj(), data[count:])
        votes = _disagreement(links, cross.astype(complex), weights, np.abs(data[:count]), axes)
        if len(votes):
            return bool(votes.mean() > 0.5)
    return False


def _disagreement(links: Links, data: Complex, counts: Real, autos: Real, axes: Axes) -> Boolean:
    """Judge each channel that has data. The arrays have the channels last."""
    sums = Sums(links)
    counts = counts * (sums.by_group((counts > 0).astype(float)) > 1)[links.group]
    totals = sums.by_group(counts.astype(float))
    power = (counts * squared(data)).sum(axis=0)
    scatter = power - divide_or_zero(squared(sums.by_group(counts * data)), totals).sum(axis=0)
    members = np.count_nonzero(counts, axis=0)
    freedom = members - np.count_nonzero(totals, axis=0)
    products = (autos[links.first].astype(float) * autos[links.second] * (counts > 0)).sum(axis=0)
    noise = divide_or_zero(products, members) / axes.bandwidth_times[0]
    # Gains of random phase leave all of the signal in the scatter. Faint data can tell only that,
    # for their noise may be twice what the header implies.
    signal, excess = power - noise * members, scatter - noise * freedom
    coherent = signal - excess * divide_or_zero(members, freedom)
    scrambled = (coherent < 0.2 * signal) & (signal > 5 * noise * np.sqrt(members))
    return ((scatter - 4 * noise * freedom > 0.25 * power) | scrambled)[freedom > 0]


def _middle_first(count: int) -> list[int]:
    return list(dict.fromkeys((count // 2, count // 4, 3 * count // 4, *range(count))))
