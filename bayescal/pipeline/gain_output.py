"""Merging the blocks' gains into one file, and writing that in further forms."""

from collections import Counter
from pathlib import Path

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes
from bayescal.core.errors import InputError
from bayescal.formats import calfits, headers
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_header import finest_axes
from bayescal.formats.gain_files import open_uvcal
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.reading import offline
from bayescal.results.smooth import MERGED
from bayescal.results.summary import BY_FILE

Pieces = dict[Path, Axes]
"""The input files, each with its times and channels."""


@attrs.frozen(kw_only=True)
class GainOutput:
    """The forms in which gains are written, beside gains.calh5.

    Attributes:
        calfits: Whether to write each gain file as calfits too.
        per_file: Whether to write the gains of each input file by themselves.
    """

    calfits: bool = fields.flag(default=False)
    per_file: bool = fields.flag(default=False)

    def with_those_in(self, folder: Path) -> "GainOutput":
        """Add the forms that a result has already, so that none of them goes stale."""
        written = [*folder.glob("gains.calfits"), *folder.glob(f"{BY_FILE}/*.calfits")]
        return GainOutput(
            calfits=self.calfits or bool(written),
            per_file=self.per_file or (folder / BY_FILE).exists(),
        )

    def check(self, layout: GainLayout, pieces: Pieces) -> None:
        """Fail before the work if these gains cannot take the forms."""
        stem, count = Counter(map(_stem, pieces)).most_common(1)[0]
        if self.per_file and count > 1:
            raise InputError(
                f"--per-file needs distinct names, but {count} files are called {stem}."
            )
        parts = [_part(layout, axes) for axes in pieces.values()] if self.per_file else [layout]
        for part in parts if self.calfits else ():
            if obstacle := calfits.obstacle(part):
                other = "" if self.per_file or len(pieces) == 1 else ", or add --per-file"
                raise InputError(f"{obstacle} Drop --calfits{other}.")

    def convert(self, source: Path, folder: Path, layout: GainLayout, pieces: Pieces) -> list[str]:
        """Write the further forms of the gains in the folder `source`. Return any notes."""
        merged = source / MERGED
        for name, axes in pieces.items() if self.per_file else ():
            part, path = _part(layout, axes), folder / BY_FILE / f"{_stem(name)}.gains.calh5"
            channels = headers.match(part.axes.freqs, layout.axes.freqs[layout.order], np.inf)
            uvcal = open_uvcal(
                merged, layout.telescope, times=part.axes.times, freq_chans=np.sort(channels)
            )
            path.parent.mkdir(exist_ok=True)
            with offline():
                uvcal.write_calh5(str(path))
            if self.calfits:
                calfits.write(uvcal, path.with_suffix(".calfits"))
        if self.calfits:
            if obstacle := calfits.obstacle(layout):
                return [f"{obstacle} So only the files in {BY_FILE} are written as calfits."]
            calfits.write(open_uvcal(merged, layout.telescope), folder / "gains.calfits")
            if shift := calfits.shift_of(layout.axes.times):
                return [
                    f"calfits needs even times, so it has them off by up to {shift:.2g} "
                    "s. bayescal apply takes it, but uvcalibrate needs gains.calh5."
                ]
        return []


def pieces_of(dataset: Dataset) -> Pieces:
    """Return the data files."""
    return {file.path: file.axes for file in dataset.files.files}


def _stem(path: Path) -> str:
    """Drop the format's suffix. That of a name like zen.2458098.45361 is part of the date."""
    return path.name if path.suffix[1:].isdigit() else path.stem.removesuffix(".gains")


def _part(layout: GainLayout, piece: Axes) -> GainLayout:
    """Cut a layout down to the times and channels of one input file."""
    axes, own = layout.axes, np.r_[piece.times, finest_axes(piece).times]
    channels = headers.match(axes.freqs, piece.freqs, headers.FREQUENCY_TOLERANCE) >= 0
    kept = channels[layout.order]
    return attrs.evolve(
        layout,
        axes=axes.select(headers.match(axes.times, own, headers.TIME_TOLERANCE) >= 0, channels),
        order=(np.cumsum(channels) - 1)[layout.order[kept]],
        windows=layout.windows[kept],
    )


def application_notes(dataset: Dataset, layout: GainLayout, convention: str) -> list[str]:
    """Say what those must know who apply the gains with `uvcalibrate`."""
    notes, files = [], dataset.files.files
    if convention == "multiply":
        notes.append(
            "The gains are so small that uvcalibrate would flag all data, so they are stored "
            'inverted, with gain_convention = "multiply".'
        )
    if any(file.pol_convention == "sum" for file in files):
        notes.append(
            'The data have the pol_convention "sum" and the gains "avg", so uvcalibrate refuses '
            "them. Use bayescal apply, or set the data's pol_convention to None."
        )
    if any(finest_axes(file.axes) is not file.axes for file in files):
        notes.append(
            "The data are averaged by baseline, which uvcalibrate may refuse. Use bayescal apply."
        )
    if files[0].feeds == "xy":
        notes.append(
            "The data do not say where their x feeds point. The beam and the gain file take it to "
            "be east; --x-orientation corrects that."
        )
    written = layout.axes.freqs[layout.order]
    if any(
        np.any(np.diff(headers.match(file.stored_freqs, written, np.inf)) < 0) for file in files
    ):
        notes.append(
            "The data files order their channels differently, and uvcalibrate would silently "
            "misapply the gains to some of them. Use bayescal apply."
        )
    return notes
