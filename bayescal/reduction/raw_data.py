"""Raw files with all that their reduction shares: the groups, the channels and the flags."""

import itertools

import attrs
import numpy as np

from bayescal.core.data import (
    Antennas,
    Boolean,
    Complex,
    Integer,
    Real,
    Visibilities,
    filled_autocorrelations,
)
from bayescal.core.errors import InputError, NoDataError
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_header import FileHeader, finest_axes
from bayescal.formats.file_reader import FileReader
from bayescal.formats.flags import Mask
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, match
from bayescal.formats.visibility_files import joined_axes
from bayescal.instrument.layout import Layout
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.averaging import flattened
from bayescal.reduction.relative.window import Window
from bayescal.reduction.ties import Links

# A hexagon has seven antennas. Fewer in an irregular array are a parallelogram or two by chance.
_SMALLEST_GRID = 7


@attrs.frozen(kw_only=True, eq=False)
class RawData:
    """Some raw files, ready to be reduced one by one.

    Attributes:
        dataset: The files and flags. Its axes are on the finest of the files' time grids.
        antennas: At the positions to use.
        pairs: Shape (baseline, 2): the cross-correlations, the lower number first.
        links: The same along their groups. Relative gains absorb the heights, so they are flat.
        loose: Shape (antenna,): those beside the grid of a partly redundant array. They have no
            baselines here, because twins that arise by chance would tie them only weakly.
        pols: Those to reduce.
        freqs: The channels to reduce, in Hz.
    """

    dataset: Dataset
    antennas: Antennas
    pairs: Integer
    links: Links
    loose: Boolean
    pols: tuple[str, ...]
    freqs: Real

    @classmethod
    def of(
        cls, dataset: Dataset, antennas: Antennas, tolerance: float, pols: list[str], freqs: Real
    ) -> "RawData":
        """Group the baselines, and refuse files that hold the same samples."""
        files = dataset.files
        layout = layout_of(dataset, antennas, tolerance)
        loose = ~layout.tied & (not layout.redundant)
        among = ~loose[antennas.index(files.pairs)].any(axis=1)
        crosses = np.not_equal(*files.pairs.T)
        if crosses.any() and loose.any() and np.count_nonzero(~loose) < _SMALLEST_GRID:
            raise NoDataError(
                f"This array is not redundant: {layout.text}, so they give no relative gains. "
                "bayescal calibrate fits each antenna against a model of the sky."
            )
        pairs, links = grouped_pairs(files.pairs[among], antennas, tolerance)
        if np.bincount(links.group).max(initial=0) < 2:
            raise NoDataError(
                "No two baselines of these data are redundant, so they give no relative gains. "
                "Are they averaged already?"
            )
        _check_apart(files.files)
        return cls(
            dataset=on_finest_grid(dataset),
            antennas=antennas,
            pairs=pairs,
            links=links,
            loose=loose,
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
    """Reads a file's windows, with its flags applied.

    Attributes:
        file: Its axes are those to which all indices refer.
        mask: The user's flags, to which flaggers add.
    """

    def __init__(self, raw: RawData, header: FileHeader) -> None:
        self.raw, numbers = raw, raw.antennas.numbers
        self._pairs = np.r_[np.c_[numbers, numbers], raw.pairs]
        self.file = FileReader.of_raw(header, self._pairs)
        self.mask = Mask(raw.dataset.flags, self.file.axes, raw.antennas, self._pairs)
        self._reversed = numbers[raw.links.first] != raw.pairs[:, 0]

    def visibilities(self, pol: str, channels: Integer) -> Visibilities:
        """Read some channels by antenna pair, as they were recorded."""
        data, nsamples = self.file.read(pol, np.arange(len(self.file.axes.times)), channels)
        nsamples *= ~self.mask.of_pairs(pol, slice(None), channels)
        return Visibilities(
            antennas=self.raw.antennas,
            axes=self.file.axes.select(freqs=channels),
            pol=pol,
            pairs=self._pairs,
            data=data.transpose(1, 2, 0),
            nsamples=nsamples.transpose(1, 2, 0),
        )

    def window(self, pol: str, times: Integer, channels: Integer, *, ahead: bool = False) -> Window:
        """Read some times and channels. A cross-hand is good for its power only."""
        count, axes = self.raw.links.antennas, self.file.axes.select(times, channels)
        data, nsamples = self.file.read(pol, times, channels, ahead=ahead)
        autos = {
            feed: self._autos(
                data
                if 2 * feed == pol
                else self.file.read(2 * feed, times, channels, ahead=ahead)[0]
            )
            for feed in set(pol)
        }
        first, second = self.raw.antennas.index(self.raw.pairs).T
        start, end = (np.nan_to_num(autos[feed] ** -0.5) for feed in pol)
        scale, data, weights = start[first] * end[second], data[count:], nsamples[count:]
        scale *= ~self.mask.of_pairs(pol, times, channels)[count:]
        data *= scale
        np.conjugate(data, out=data, where=self._reversed[:, None, None])
        weights *= (scale > 0) * axes.bandwidth_times.astype(np.float32)
        return Window(
            freqs=axes.freqs,
            data=data,
            weights=weights,
            autos=autos[pol[0]],
            pieces=self.file.pieces[count:, times],
        )

    def _autos(self, data: Complex) -> Real:
        measured = np.abs(data[: self.raw.links.antennas]).transpose(1, 2, 0)
        return filled_autocorrelations(measured).transpose(2, 0, 1).astype(np.float32)


def layout_of(dataset: Dataset, antennas: Antennas, tolerance: float) -> Layout:
    """Measure the redundancy of some files, or of what the user's flags leave, if that has more."""
    pairs, lists = dataset.files.pairs, dataset.flags.feeds.values()
    whole = Layout.of(antennas, pairs, tolerance)
    kept = ~np.all([np.isin(antennas.numbers, each) for each in lists], axis=0)
    if whole.redundant or kept.all() or not kept.any():
        return whole
    among = kept[antennas.index(pairs)].all(axis=1)
    rest = Layout.of(antennas.select(antennas.numbers[kept]), pairs[among], tolerance)
    tied = np.isin(antennas.numbers, antennas.numbers[kept][rest.tied])
    return attrs.evolve(whole, tied=tied | ~kept) if rest.redundant else whole


def on_finest_grid(dataset: Dataset) -> Dataset:
    """Cut the long integrations of data that are averaged by baseline, for gains to share times."""
    axes = joined_axes([finest_axes(file.axes) for file in dataset.files.files])
    return attrs.evolve(dataset, files=attrs.evolve(dataset.files, axes=axes, finest=True))


def grouped_pairs(pairs: Integer, antennas: Antennas, tolerance: float) -> tuple[Integer, Links]:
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
                    "file is calibrated by itself: give each time once, with all its baselines, "
                    "and leave out any diff files."
                )
