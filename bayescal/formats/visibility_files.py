"""Reading blocks of visibilities from any number of files, in any order."""

from collections.abc import Container, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import (
    Antennas,
    Axes,
    Integer,
    Pointing,
    Real,
    Visibilities,
)
from bayescal.core.errors import InputError
from bayescal.formats import headers, phasing
from bayescal.formats.block_reader import BlockReader
from bayescal.formats.file_header import (
    FileHeader,
    distinct_pairs,
    header_of,
    without_parallel_hands,
)
from bayescal.formats.headers import FREQUENCY_TOLERANCE, TIME_TOLERANCE, distinct
from bayescal.formats.reading import reading
from bayescal.formats.uvdata_files import WHAT, open_uvdata

if TYPE_CHECKING:
    from pyuvdata import Telescope

# In m. Files may disagree on an antenna's position by as much as redundant baselines may differ by
# default. That admits rounding, but not another antenna with the same number.
_SAME_POSITION = 0.5
_SPECTRAL = ("freqs", "widths")


@attrs.frozen(kw_only=True, eq=False)
class VisibilityFiles:
    """An index of files from which blocks are read on demand.

    Attributes:
        files: Their headers.
        antennas: All that have data in any file.
        pairs: Shape (pair, 2): all antenna pairs with data, the lower number first.
        axes: All times and channels.
        telescope: The pyuvdata `Telescope` of the files.
        unreadable: The files that were passed over, each with the reason.
        finest: Whether `axes` cut the long integrations of data that are averaged by baseline.
        pointing: What the files track, if all of them do.
    """

    files: tuple[FileHeader, ...]
    antennas: Antennas
    pairs: Integer
    axes: Axes
    telescope: "Telescope"
    unreadable: dict[Path, str]
    finest: bool = False
    pointing: Pointing | None = None

    @classmethod
    def open(
        cls,
        paths: Iterable[Path],
        x_orientation: str | None = None,
        *,
        tolerant: bool = False,
        column: str | None = None,
        any_hands: bool = False,
    ) -> "VisibilityFiles":
        """Read the headers.

        Args:
            paths: The files.
            x_orientation: "east" or "north", for files that do not say where their x feeds point.
            tolerant: Whether to pass over any that cannot be read, as long as one can.
            column: That of Measurement Sets, if it is not DATA.
            any_hands: Whether cross-hands alone will do.
        """
        files: list[FileHeader] = []
        telescopes, unreadable = {}, {}
        pairs = np.empty((0, 2), dtype=int)
        known: dict[int, Real] = {}
        for path in sorted({path.resolve() for path in paths}):
            try:
                uvdata = open_uvdata(path, header_only=True, column=column)
                with reading(path, WHAT):
                    header = header_of(uvdata, path, x_orientation, column)
                    file_pairs = distinct_pairs(np.c_[uvdata.ant_1_array, uvdata.ant_2_array])
                    antennas = headers.antennas_of(uvdata.telescope).select(np.unique(file_pairs))
            except InputError as error:
                if not tolerant:
                    raise
                unreadable[path] = str(error)
                continue
            files.append(_sharing_channels(header, files[-1]) if files else header)
            for number, position in zip(antennas.numbers.tolist(), antennas.positions, strict=True):
                if np.abs(known.setdefault(number, position) - position).max() > _SAME_POSITION:
                    raise InputError(
                        f"{path} puts antenna {number} elsewhere than {files[0].path}."
                    )
            pairs = distinct_pairs(np.r_[pairs, file_pairs])
            telescopes[frozenset(map(int, uvdata.telescope.antenna_numbers))] = uvdata.telescope
        if not files:
            raise InputError(next(iter(unreadable.values()), "No visibility files were given."))
        if not (any_hands or any(file.parallel_hands for file in files)):
            raise InputError(
                next(
                    iter(unreadable.values()), without_parallel_hands(files[0].path, files[0].pols)
                )
            )
        if len({file.feeds == "rl" for file in files}) > 1:
            raise InputError(
                "Some files have circular feeds and some linear. Give them separately."
            )
        if len({file.x_orientation is None for file in files}) > 1:
            raise InputError("Only some files say where their x feeds point. Set x_orientation.")
        telescope = next((one for has, one in telescopes.items() if has >= set(known)), None)
        if telescope is None:
            raise InputError("The files describe different telescopes. Calibrate them separately.")
        if (
            x_orientation
            and files[0].feeds != "rl"
            and telescope.get_x_orientation_from_feeds() is None
        ):
            telescope.set_feeds_from_x_orientation(x_orientation, feeds=["x", "y"])
        return cls(
            files=tuple(files),
            antennas=headers.antennas_of(telescope).select(np.unique(pairs)),
            pairs=pairs,
            axes=joined_axes([file.axes for file in files]),
            telescope=telescope,
            unreadable=unreadable,
            pointing=phasing.joined_pointing([file.pointing for file in files]),
        )

    @property
    def pols(self) -> list[str]:
        """The parallel-hand correlations, which are the ones that can be calibrated."""
        return sorted({pol for file in self.files for pol in file.parallel_hands})

    def without(self, paths: Container[str]) -> "VisibilityFiles":
        """Read nothing from some of the files. The axes stay as they are."""
        kept = tuple(file for file in self.files if str(file.path) not in paths)
        return attrs.evolve(self, files=kept)

    def resolve_pol(self, name: str) -> str:
        """Return these files' name for a correlation given as xx, yy, ee, nn, rr or ll."""
        name = name.strip().lower()
        meanings = {
            headers.pol_name(headers.POL_NUMBERS[name], file.x_orientation)
            if name in ("xx", "yy")
            else name
            for file in self.files
        }
        if len(meanings) > 1:
            raise InputError(
                f"'{name}' means ee in some files and nn in others. Name one of those."
            )
        if (meaning := meanings.pop()) not in self.pols:
            hint = (
                ""
                if self.files[0].feeds != "xy"
                else " They do not say where x points: set x_orientation."
            )
            raise InputError(
                f"Polarisation '{name}' is not in {self.files[0].path.name}, whose parallel hands "
                f"are {', '.join(self.pols)}.{hint}"
            )
        return str(meaning)

    def read(
        self, axes: Axes, pol: str, pairs: Integer, *, in_jansky: bool = False
    ) -> Visibilities:
        """Read a block, unprojected. Whatever the files lack is flagged.

        Args:
            axes: A selection of `self.axes`.
            pol: One of `self.pols`, or a cross-hand.
            pairs: A selection of `self.pairs`.
            in_jansky: Convert to Jy in the "avg" convention, taking unlabelled data to be in Jy.
        """
        return BlockReader(self, axes, pairs, in_jansky=in_jansky).read(pol)


def joined_axes(parts: list[Axes]) -> Axes:
    """Return all the times and channels of some axes."""
    # A night's files share one array of channels, which need not be joined to itself.
    bands = list({id(part.freqs): part for part in parts}.values())
    joined = {
        name: np.concatenate(
            [getattr(part, name) for part in (bands if name in _SPECTRAL else parts)]
        )
        for name in attrs.fields_dict(Axes)
    }
    rows = distinct(joined["times"], TIME_TOLERANCE)
    channels = distinct(joined["freqs"], FREQUENCY_TOLERANCE)
    return Axes(
        **{name: values[channels if name in _SPECTRAL else rows] for name, values in joined.items()}
    )


def _sharing_channels(header: FileHeader, previous: FileHeader) -> FileHeader:
    """Let a file use the arrays of the one before, so that a night's index stays small."""
    if not all(
        np.array_equal(mine, theirs)
        for mine, theirs in (
            (header.stored_freqs, previous.stored_freqs),
            (header.windows, previous.windows),
            (header.axes.widths, previous.axes.widths),
        )
    ):
        return header
    axes = attrs.evolve(header.axes, freqs=previous.axes.freqs, widths=previous.axes.widths)
    return attrs.evolve(
        header, axes=axes, stored_freqs=previous.stored_freqs, windows=previous.windows
    )
