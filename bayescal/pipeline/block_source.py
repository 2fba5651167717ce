"""The data of one span and band, for all of its polarisations."""

from collections.abc import Container

import attrs
import numpy as np

from bayescal.core.data import Axes, Integer, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats.block_reader import BlockReader
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_header import finest_axes
from bayescal.formats.headers import TIME_TOLERANCE, match

# One polarisation of a file of HERA's, in a band of 256 channels, is just under this.
_PIECE = 12_000_000


def without_files(dataset: Dataset, paths: Container[str]) -> Dataset:
    """Read nothing from some of the files."""
    return attrs.evolve(dataset, files=dataset.files.without(paths))


class BlockSource:
    """Reads some `pairs`, which are those within `longest` m.

    Args:
        tolerant: Whether a damaged file costs only its own times, as it does in a reduction.
        streaming: Whether to read in pieces, as `BlockReader` describes.

    Attributes:
        pieces: The runs of integrations to ask for.
        lost: The reason for each file that could not be read, by its path.
    """

    def __init__(
        self,
        dataset: Dataset,
        axes: Axes,
        pairs: Integer,
        longest: float,
        *,
        tolerant: bool,
        streaming: bool,
    ) -> None:
        self._dataset, self._axes, self.pairs, self._longest = dataset, axes, pairs, longest
        self._tolerant, self._streaming = tolerant, streaming
        self.lost: dict[str, str] = {}
        self.reopen()
        most = max(_PIECE // (len(pairs) * len(axes.freqs)), 1) if streaming else len(axes.times)
        self.pieces, start, ends = [], 0, [*self._reader.starts, len(axes.times)]
        while start < len(axes.times):
            stop = max((end for end in ends if start < end <= start + most), default=start + most)
            self.pieces.append(range(start, stop))
            start = stop

    def reopen(self) -> None:
        """Let go of the open files, and of what has been read ahead."""
        files = self._dataset.files.without(self.lost)
        self._reader = BlockReader(files, self._axes, self.pairs, streaming=self._streaming)

    def stored(self, pol: str, rows: range, among: Integer | None = None) -> Visibilities:
        """Read a piece as the files have it."""
        try:
            return self._reader.read(pol, rows, among)
        except InputError:
            if not (self._tolerant and (lost := self._damaged(self._axes.select(rows), pol))):
                raise
            if len(self.lost | lost) == len(self._dataset.files.files):
                raise
        self.lost |= lost
        self.reopen()
        return self._reader.read(pol, rows, among)

    def completed(self, stored: Visibilities) -> Visibilities:
        """Give a piece its gains and the user's flags."""
        return self._dataset.completed(stored, self._longest)

    def _damaged(self, axes: Axes, pol: str) -> dict[str, str]:
        """Try each file's part of a piece. Return the reasons of those that fail, by path."""
        found, files = {}, self._dataset.files
        for file in files.files:
            if np.any(match(finest_axes(file.axes).times, axes.times, TIME_TOLERANCE) >= 0):
                try:
                    attrs.evolve(files, files=(file,)).read(axes, pol, self.pairs)
                except InputError as error:
                    found[str(file.path)] = str(error)
        return found
