"""Putting a block of visibilities together from the files that hold its parts."""

from pathlib import Path
from typing import Protocol

import numpy as np

from bayescal.core.data import (
    Antennas,
    Axes,
    Complex,
    Integer,
    Pointing,
    Real,
    Visibilities,
    jansky_per_kelvin,
)
from bayescal.core.errors import NoDataError
from bayescal.formats import phasing
from bayescal.formats.file_header import FileHeader, finest_axes
from bayescal.formats.file_reader import FileReader, paste
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, match


class Index(Protocol):
    """What is needed of `VisibilityFiles`."""

    @property
    def files(self) -> tuple[FileHeader, ...]: ...
    @property
    def antennas(self) -> Antennas: ...
    @property
    def finest(self) -> bool: ...
    @property
    def pointing(self) -> Pointing | None: ...


class BlockReader:
    """Reads a block, whole or a few integrations at a time. `VisibilityFiles.read` has the rest.

    If `streaming`, each file stays open until the times have passed it, and the arrays are in
    single precision with the pairs first in memory.
    """

    def __init__(
        self,
        files: Index,
        axes: Axes,
        pairs: Integer,
        *,
        in_jansky: bool = False,
        streaming: bool = False,
    ) -> None:
        self._files, self._axes, self._pairs = files, axes, pairs
        self._in_jansky, self._streaming = in_jansky, streaming
        self._open: dict[Path, FileReader] = {}
        self._parts = []
        for file in files.files:
            own = finest_axes(file.axes) if files.finest else file.axes
            if (times := np.flatnonzero(match(axes.times, own.times, TIME_TOLERANCE) >= 0)).size:
                channels = np.flatnonzero(match(axes.freqs, own.freqs, FREQUENCY_TOLERANCE) >= 0)
                self._parts += [(file, own is not file.axes, times, channels)] * bool(channels.size)

    @property
    def starts(self) -> list[int]:
        """The block's integrations at which a file begins."""
        return sorted({int(times[0]) for _, _, times, _ in self._parts})

    def _reader(self, file: FileHeader, *, cut: bool) -> FileReader:
        # Simulators leave nsample at zero, and a model needs no weights.
        reader = self._open.get(file.path) or FileReader(
            file,
            self._pairs,
            self._axes,
            cut=cut,
            streaming=self._streaming,
            lacking_nsample=float(self._in_jansky),
        )
        if self._streaming:
            self._open[file.path] = reader
        return reader

    def read(
        self, pol: str, rows: range | None = None, among: Integer | None = None
    ) -> Visibilities:
        """Read some `rows` of the times, and the pairs that `among` indexes. By default, all."""
        files, rows = self._files, range(len(self._axes.times)) if rows is None else rows
        chosen = slice(None) if among is None else among
        axes, pairs, arrays, uncounted = self._axes.select(rows), self._pairs[chosen], None, None
        paths, shape = np.full((len(rows), len(pairs)), np.nan), (len(pairs), *axes.shape)
        for file, cut, times, channels in self._parts:
            if not (times := times[(times >= rows.start) & (times < rows.stop)]).size:
                self._open.pop(file.path, None)
            elif {pol, pol[::-1]} & file.pols.keys():
                reader = self._reader(file, cut=cut)
                values, counts = reader.read(pol, times, channels, among=among)
                uncounted = file.path if reader.uncounted else uncounted
                if reader.paths is not None:
                    paths = np.where(np.isnan(paths), reader.paths[chosen][:, rows].T, paths)
                if self._in_jansky:
                    values *= _to_jansky(file, axes.freqs[channels])
                if arrays is None and values.shape == shape:
                    arrays = values, counts
                    continue
                arrays = arrays or self._zeros(shape)
                where = (slice(None), *_crossed(times - rows.start, channels))
                paste(file, arrays, where, values, counts)
        values, counts = arrays or self._zeros(shape)
        data, nsamples = values.transpose(1, 2, 0), counts.transpose(1, 2, 0)
        if uncounted and not nsamples.any():
            raise NoDataError(
                f"{uncounted} has unflagged data whose nsample is zero throughout, so they have "
                "no weight. Set nsample to the number of baselines that each datum averages."
            )
        return Visibilities(
            antennas=files.antennas,
            axes=axes,
            pol=pol,
            pairs=pairs,
            data=data if self._streaming else np.ascontiguousarray(data),
            nsamples=nsamples if self._streaming else np.ascontiguousarray(nsamples),
            phase_paths=phasing.filled_paths(paths, axes.seconds, files.antennas.baselines(pairs))
            if files.pointing
            else None,
            pointing=files.pointing,
        )

    def _zeros(self, shape: tuple[int, ...]) -> tuple[Complex, Real]:
        data = np.zeros(shape, np.complex64 if self._streaming else complex)
        return data, np.zeros(shape, data.real.dtype)


def _crossed(times: Integer, channels: Integer) -> tuple[slice | Integer, ...]:
    """Index all combinations of some ascending times and channels, by slices if they are runs."""
    if all(np.ptp(each) == len(each) - 1 for each in (times, channels)):
        return tuple(slice(each[0], each[-1] + 1) for each in (times, channels))
    return np.ix_(times, channels)


def _to_jansky(file: FileHeader, freqs: Real) -> Real:
    """Return the factors that take a file's data to Jy in the "avg" convention."""
    factors = jansky_per_kelvin(freqs) if file.in_kelvin else np.ones(len(freqs))
    return factors * (2 if file.pol_convention == "sum" else 1)
