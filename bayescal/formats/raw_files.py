"""Reading one large file a few channels at a time, in single precision."""

from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import (
    SECONDS_PER_DAY,
    SIDEREAL_RATE,
    Axes,
    Complex,
    Integer,
    Real,
    divide_or_zero,
    usable,
    wavenumber,
)
from bayescal.formats import uvh5
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, distinct, match
from bayescal.formats.reading import container_of, reading
from bayescal.formats.uvdata_files import WHAT, open_uvdata
from bayescal.formats.visibility_files import FileHeader, is_phased, locate_pairs

if TYPE_CHECKING:
    from pyuvdata import UVData

# A compressed chunk may span the whole band, so many channels are read at once.
_SLAB_VALUES = 4e7
_CHANNELS_FOR_NOISE = 64


def finest_axes(axes: Axes) -> Axes:
    """Cut integrations that overlap shorter ones, as averaging by baseline leaves them."""
    shortest = axes.durations.min()
    apart = np.diff(axes.times) * SECONDS_PER_DAY
    if not (
        axes.durations.max() > 1.5 * shortest
        and np.any(apart < 0.45 * (axes.durations[1:] + axes.durations[:-1]))
    ):
        return axes
    counts = np.round(axes.durations / shortest).astype(int)
    rows = np.repeat(np.argsort(counts, kind="stable"), np.sort(counts))
    seconds = shortest * np.concatenate([np.arange(n) - (n - 1) / 2 for n in np.sort(counts)])
    times = axes.times[rows] + seconds / SECONDS_PER_DAY
    # Where a short integration exists, its own time stands for the piece.
    stored = match(times, axes.times[counts == 1], shortest / 4 / SECONDS_PER_DAY)
    times = np.where(stored >= 0, axes.times[counts == 1][stored], times)
    kept = distinct(times, shortest / 4 / SECONDS_PER_DAY)
    return attrs.evolve(
        axes,
        times=times[kept],
        lsts=(axes.lsts[rows] + SIDEREAL_RATE * seconds)[kept] % (2 * np.pi),
        durations=np.full(len(kept), shortest),
    )


class RawFile:
    """One file, on the finest of its time grids.

    Args:
        header: Of the file.
        pairs: Shape (pair, 2), the lower number first. Those that the file lacks are flagged.

    Attributes:
        axes: Its times and channels.
        pieces: Shape (pair, time): into how many of those times each datum is cut.
    """

    def __init__(self, header: FileHeader, pairs: Integer) -> None:
        self.header, self.axes, self._count = header, finest_axes(header.axes), len(pairs)
        self._uvdata = uvdata = _opened(header.path)
        self._stored = match(self.axes.freqs, uvdata.freq_array, FREQUENCY_TOLERANCE)
        self._slab: tuple[range, range, list[np.ndarray]] | None = None

        cut = self.axes is not header.axes
        reach = cut * 0.49 * uvdata.integration_time / SECONDS_PER_DAY + TIME_TOLERANCE
        first, stop = (
            np.searchsorted(self.axes.times, uvdata.time_array + sign * reach) for sign in (-1, 1)
        )
        columns = locate_pairs(uvdata, pairs)
        counts = (stop - first) * (columns >= 0)
        # One entry for each row of the file and each time that it covers.
        self._rows = rows = np.repeat(np.arange(len(counts)), counts)
        self._times = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        self._pairs = columns[rows]
        self._flipped = (uvdata.ant_1_array > uvdata.ant_2_array)[rows]
        self._lengths = (
            uvdata.integration_time[rows] / counts[rows] / self.axes.durations[self._times]
        ).astype(np.float32)
        self.pieces = np.ones((len(pairs), len(self.axes.times)), np.float32)
        self.pieces[self._pairs, self._times] = counts[rows]

    def read(
        self, pol: str, times: Integer, channels: Integer, *, ahead: bool = False
    ) -> tuple[Complex, Real]:
        """Return data and `nsamples` of shape (pair, time, frequency). Both are zero if flagged.

        Args:
            pol: One of the header's correlations.
            times: Ascending indices into `axes`.
            channels: Likewise.
            ahead: Whether the channels that follow will be asked for next.
        """
        data = np.zeros((self._count, len(times), len(channels)), np.complex64)
        nsamples = np.zeros(data.shape, np.float32)
        wanted, stored = np.isin(self._times, times), self._stored[channels]
        if not wanted.any():
            return data, nsamples
        rows, columns, arrays = self._covering(self._rows[wanted], stored, ahead)
        for flipped, name in ((False, pol), (True, pol[::-1])):
            entries = np.flatnonzero(wanted & (self._flipped == flipped))
            if not entries.size or name not in self.header.pols:
                continue
            product = self._uvdata.polarization_array.tolist().index(self.header.pols[name])
            values, flags, counts = (
                each[:, stored - columns.start, product][self._rows[entries] - rows.start]
                for each in arrays
            )
            good = ~flags & usable(values) & np.isfinite(counts) & (counts > 0)
            where = (self._pairs[entries], np.searchsorted(times, self._times[entries]))
            data[where] = np.where(good, values.conj() if flipped else values, 0)
            nsamples[where] = np.where(good, counts, 0) * self._lengths[entries, None]
        if self.header.summed:
            data /= self.pieces[:, times, None]
        return data, nsamples

    def _covering(
        self, rows: Integer, columns: Integer, ahead: bool
    ) -> tuple[range, range, list[np.ndarray]]:
        """Return runs of the file's rows and channels that hold these, and their three arrays."""
        uvdata = self._uvdata
        if uvdata.data_array is not None:
            arrays = [uvdata.data_array, uvdata.flag_array, uvdata.nsample_array]
            return range(uvdata.Nblts), range(uvdata.Nfreqs), arrays
        run, low, high = range(rows.min(), rows.max() + 1), columns.min(), columns.max()
        if not (
            self._slab and self._slab[0] == run and low in self._slab[1] and high in self._slab[1]
        ):
            self._slab = None
            more = ahead * max(int(_SLAB_VALUES / len(run) / uvdata.Npols) - len(columns), 0)
            if self._stored[0] < self._stored[-1]:
                channels = range(low, min(high + 1 + more, uvdata.Nfreqs))
            else:
                channels = range(max(low - more, 0), high + 1)
            with reading(self.header.path, WHAT):
                self._slab = run, channels, uvh5.read_slab(self.header.path, run, channels)
        return self._slab


def holds_sums(header: FileHeader, pairs: Integer) -> bool:
    """Tell from the noise between channels whether data grow in proportion to their duration."""
    if finest_axes(header.axes) is header.axes:
        return False
    numbers, crossed = np.unique(pairs), pairs[np.not_equal(*pairs.T)]
    file = RawFile(header, np.r_[np.c_[numbers, numbers], crossed])
    times, channels = (np.arange(count) for count in file.axes.shape)
    middle = channels[max(len(channels) - _CHANNELS_FOR_NOISE, 0) // 2 :][:_CHANNELS_FOR_NOISE]
    data, nsamples = file.read(min(pol for pol in header.pols if pol[0] == pol[1]), times, middle)
    autos = (
        np.abs(data[: len(numbers)]).astype(float)[np.searchsorted(numbers, crossed)].prod(axis=1)
    )
    pieces, axes = file.pieces[len(numbers) :, :, None], file.axes.select(freqs=middle)
    weights = divide_or_zero(nsamples[len(numbers) :] * pieces, autos) * np.outer(
        axes.durations, axes.widths
    )
    good = (weights[..., :-2] > 0) & (weights[..., 1:-1] > 0) & (weights[..., 2:] > 0)
    # For noise alone, the median of these is 1.
    squares = np.abs(np.diff(data[len(numbers) :], 2)) ** 2 * weights[..., 1:-1] / (6 * np.log(2))
    if len(lengths := np.unique(pieces[good.any(axis=2)])) < 2:
        return False
    levels = np.array([np.median(squares[good & (pieces == each)]) for each in lengths])
    ratios = levels / levels[0] / (lengths / lengths[0]) ** 2
    # Where the sky outweighs the noise, short baselines are brighter for a reason of their own.
    return bool(levels[0] < 3 * lengths[0] ** 2 and ((ratios > 0.5) & (ratios < 2)).all())


def _opened(path: Path) -> "UVData":
    """Return the header of a plain uvh5 file. Any other file is read whole, facing the zenith."""
    with reading(path, WHAT):
        if container_of(path) == "hdf5":
            uvdata = open_uvdata(path, header_only=True)
            if not (is_phased(uvdata) or uvh5.has_flexible_pols(path)):
                return uvdata
        uvdata = open_uvdata(path)
        if is_phased(uvdata):
            uvdata.unproject_phase()
            # Phasing took the antennas' heights out. The gains must not take them out again.
            heights = uvdata.uvw_array[:, 2, None] * wavenumber(uvdata.freq_array)
            uvdata.data_array *= np.exp(-1j * heights)[..., None]
        return uvdata
