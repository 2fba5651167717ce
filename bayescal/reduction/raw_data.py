"""Raw files with all that their reduction shares: the groups, the channels and the flags."""

import itertools

import attrs
import numpy as np

from bayescal.core.data import Antennas, Axes, Boolean, Complex, Integer, Real, divide_or_zero
from bayescal.core.errors import InputError, NoDataError
from bayescal.formats.dataset import Dataset
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, match
from bayescal.formats.raw_files import RawFile, finest_axes
from bayescal.formats.visibility_files import FileHeader, joined_axes
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.averaging import flattened
from bayescal.reduction.noise import filled_autocorrelations
from bayescal.reduction.relative.solver import Sums, squared
from bayescal.reduction.relative.window import Window
from bayescal.reduction.ties import Links

_PROBED_CHANNELS, _PROBED_FILES = 8, 3


@attrs.frozen(kw_only=True, eq=False)
class RawData:
    """Some raw files, ready to be reduced one by one.

    Attributes:
        dataset: The files and flags. Its axes are on the finest of the files' time grids.
        antennas: At the positions to use.
        pairs: Shape (baseline, 2): the cross-correlations, the lower number first.
        links: The same along their groups. Relative gains absorb the heights, so they are flat.
        pols: Those to reduce.
        freqs: The channels to reduce, in Hz.
    """

    dataset: Dataset
    antennas: Antennas
    pairs: Integer
    links: Links
    pols: tuple[str, ...]
    freqs: Real

    @classmethod
    def of(
        cls, dataset: Dataset, antennas: Antennas, tolerance: float, pols: list[str], freqs: Real
    ) -> "RawData":
        """Group the baselines, and refuse files that hold the same samples."""
        files = dataset.files
        pairs, links = _grouped(files.pairs, antennas, tolerance)
        if np.bincount(links.group).max(initial=0) < 2:
            raise NoDataError(
                "No two baselines of these data are redundant, so they give no relative gains. "
                "Are they averaged already?"
            )
        _check_apart(files.files)
        axes = joined_axes([finest_axes(file.axes) for file in files.files])
        return cls(
            dataset=attrs.evolve(dataset, files=attrs.evolve(files, axes=axes)),
            antennas=antennas,
            pairs=pairs,
            links=links,
            pols=tuple(pols),
            freqs=freqs,
        )

    @property
    def representatives(self) -> Integer:
        """One pair of antenna numbers along each group, shape (group, 2)."""
        rows = np.unique(self.links.group, return_index=True)[1]
        return self.antennas.numbers[np.c_[self.links.first, self.links.second][rows]]

    def channels_of(self, header: FileHeader) -> Integer:
        """Index those of a file's channels that are to be reduced."""
        return np.flatnonzero(match(header.axes.freqs, self.freqs, FREQUENCY_TOLERANCE) >= 0)


class WindowReader:
    """Reads a file's windows, with the user's flags applied."""

    def __init__(self, raw: RawData, header: FileHeader) -> None:
        self._raw, numbers = raw, raw.antennas.numbers
        self.file = RawFile(header, np.r_[np.c_[numbers, numbers], raw.pairs])
        self._reversed = numbers[raw.links.first] != raw.pairs[:, 0]
        self._flags = {
            feed: raw.dataset.flags.antennas(self.file.axes, feed, numbers).transpose(2, 0, 1)
            for feed in set("".join(header.pols))
        }
        self._pair_flags: dict[str, Boolean | bool] = {}

    def flagged(self, feed: str) -> Boolean:
        """Mark the user's flags, shape (antenna, time, frequency)."""
        return self._flags[feed]

    def window(self, pol: str, times: Integer, channels: Integer, *, ahead: bool = False) -> Window:
        """Read some times and channels. A cross-hand is good for its power only."""
        links, axes = self._raw.links, self.file.axes.select(times, channels)
        data, nsamples = self.file.read(pol, times, channels, ahead=ahead)
        autos = {
            feed: self._autos(
                data
                if 2 * feed == pol
                else self.file.read(2 * feed, times, channels, ahead=ahead)[0]
            )
            for feed in set(pol)
        }
        first, second = self._raw.antennas.index(self._raw.pairs).T
        start, end = (
            np.nan_to_num(autos[feed] ** -0.5) * ~self._flags[feed][:, times][..., channels]
            for feed in pol
        )
        scale, data = start[first] * end[second], data[links.antennas :]
        data *= scale
        np.conjugate(data, out=data, where=self._reversed[:, None, None])
        weights = nsamples[links.antennas :]
        weights *= (scale > 0) * np.outer(axes.durations, axes.widths).astype(np.float32)
        if isinstance(flags := self._flagged_pairs(pol), np.ndarray):
            weights *= ~flags[np.ix_(times, channels)].transpose(2, 0, 1)
        return Window(
            freqs=axes.freqs,
            data=data,
            weights=weights,
            autos=autos[pol[0]],
            pieces=self.file.pieces[links.antennas :, times],
        )

    def _flagged_pairs(self, pol: str) -> Boolean | bool:
        if pol not in self._pair_flags:
            flags = self._raw.dataset.flags
            self._pair_flags[pol] = flags.pairs(self.file.axes, pol, self._raw.pairs)
        return self._pair_flags[pol]

    def _autos(self, data: Complex) -> Real:
        measured = np.abs(data[: self._raw.links.antennas]).transpose(1, 2, 0)
        return filled_autocorrelations(measured).transpose(2, 0, 1).astype(np.float32)


def needs_relative_gains(dataset: Dataset, tolerance: float) -> bool:
    """Tell from a few samples whether the baselines of a group disagree, as raw ones do."""
    files, numbers = dataset.files, dataset.files.antennas.numbers
    pairs, links = _grouped(files.pairs, files.antennas, tolerance)
    if np.bincount(links.group).max(initial=0) < 2:
        return False
    backwards = numbers[links.first] != pairs[:, 0]
    for number in _middle_first(len(files.files))[:_PROBED_FILES]:
        header = files.files[number]
        try:
            file = RawFile(header, np.r_[np.c_[numbers, numbers], pairs])
            times, count = np.array([len(file.axes.times) // 2]), len(file.axes.freqs)
            channels = np.unique(
                ((np.arange(_PROBED_CHANNELS) + 0.5) / _PROBED_CHANNELS * count).astype(int)
            )
            pol = min(name for name in header.pols if name[0] == name[1])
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
    noise = divide_or_zero(products, members) / (axes.durations * axes.widths)
    # Gains of random phase leave all of the signal in the scatter. Faint data can tell only that,
    # for their noise may be twice what the header implies.
    signal, excess = power - noise * members, scatter - noise * freedom
    coherent = signal - excess * divide_or_zero(members, freedom)
    scrambled = (coherent < 0.2 * signal) & (signal > 5 * noise * np.sqrt(members))
    return ((scatter - 4 * noise * freedom > 0.25 * power) | scrambled)[freedom > 0]


def _middle_first(count: int) -> list[int]:
    return list(dict.fromkeys((count // 2, count // 4, 3 * count // 4, 0, count - 1)))


def _grouped(pairs: Integer, antennas: Antennas, tolerance: float) -> tuple[Integer, Links]:
    """Return the pairs that are baselines, and those along their groups."""
    pairs = pairs[np.hypot(*antennas.baselines(pairs)[:, :2].T) > tolerance]
    if not len(pairs):
        raise NoDataError("The data hold no cross-correlations.")
    groups = Groups.of(antennas.baselines(pairs), tolerance)
    return pairs, Links.of(flattened(antennas), pairs, groups)


def _check_apart(files: tuple[FileHeader, ...]) -> None:
    ordered = sorted(files, key=lambda file: file.axes.times[0])
    for number, first in enumerate(ordered):
        end = first.axes.times[-1] + TIME_TOLERANCE
        for second in itertools.takewhile(
            lambda file, end=end: file.axes.times[0] <= end,  # type: ignore[misc]
            ordered[number + 1 :],
        ):
            if (
                first.pols.keys() & second.pols.keys()
                and (match(first.axes.times, second.axes.times, TIME_TOLERANCE) >= 0).any()
                and (match(first.axes.freqs, second.axes.freqs, FREQUENCY_TOLERANCE) >= 0).any()
            ):
                raise InputError(
                    f"{first.path} and {second.path} hold the same times and channels. Each raw "
                    "file is calibrated by itself: give each time once, with all its baselines."
                )
