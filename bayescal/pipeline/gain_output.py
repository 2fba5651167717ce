"""Merging the blocks' gains into one file, and writing that in further forms."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes
from bayescal.core.errors import InputError
from bayescal.formats import calfits, casa_tables, headers, hyperdrive
from bayescal.formats.dataset import Dataset
from bayescal.formats.file_header import finest_axes
from bayescal.formats.gain_files import open_uvcal
from bayescal.formats.gain_writing import GainLayout
from bayescal.formats.names import write_hdf5
from bayescal.results.smooth import MERGED
from bayescal.results.summary import BY_FILE

if TYPE_CHECKING:
    from pyuvdata import UVCal

Pieces = dict[Path, Axes]
"""The input files, each with its times and channels."""


class Form(NamedTuple):
    """A format of gains other than calh5: its files' suffix, what it refuses, and its writer."""

    suffix: str
    obstacle: Callable[[GainLayout], str | None]
    write: Callable[["UVCal", Path], None]


FORMS = {
    "calfits": Form(".calfits", calfits.obstacle, calfits.write),
    "casa": Form(".bcal", casa_tables.obstacle, casa_tables.write),
    "hyperdrive": Form(".fits", hyperdrive.obstacle, hyperdrive.write),
}
"""Each under the name of its flag."""


@attrs.frozen(kw_only=True)
class GainOutput:
    """The forms in which gains are written, beside gains.calh5.

    Attributes:
        calfits: Whether to write each gain file as calfits too.
        casa: Likewise as a CASA calibration table.
        hyperdrive: Likewise as hyperdrive's solutions.
        per_file: Whether to write the gains of each input file by themselves.
    """

    calfits: bool = fields.flag(default=False)
    casa: bool = fields.flag(default=False)
    hyperdrive: bool = fields.flag(default=False)
    per_file: bool = fields.flag(default=False)

    @property
    def _forms(self) -> dict[str, Form]:
        return {name: form for name, form in FORMS.items() if getattr(self, name)}

    def with_those_in(self, folder: Path) -> "GainOutput":
        """Add the forms that a result has already, so that none of them goes stale."""
        written = {path.suffix for path in (*folder.glob("gains.*"), *folder.glob(f"{BY_FILE}/*"))}
        return attrs.evolve(
            self,
            per_file=self.per_file or (folder / BY_FILE).exists(),
            **{name: True for name, form in FORMS.items() if form.suffix in written},
        )

    def check(self, layout: GainLayout, pieces: Pieces, solved: Collection[str]) -> None:
        """Fail before the work if gains of the `solved` polarisations cannot take the forms."""
        stem, count = Counter(map(_stem, pieces)).most_common(1)[0]
        if self.per_file and count > 1:
            raise InputError(
                f"--per-file needs distinct names, but {count} files are called {stem}."
            )
        parts = [_part(layout, axes) for axes in pieces.values()] if self.per_file else [layout]
        for (name, form), part in itertools.product(self._forms.items(), parts):
            if obstacle := form.obstacle(part):
                helps = not any(form.obstacle(_part(layout, axes)) for axes in pieces.values())
                raise InputError(f"{obstacle} Drop --{name}{', or add --per-file' * helps}.")
        if self.hyperdrive and len(solved) < len(layout.pols):
            raise InputError(
                "hyperdrive flags every tile that lacks a gain for either feed. Solve both "
                "polarisations, or drop --hyperdrive."
            )

    def convert(self, source: Path, folder: Path, layout: GainLayout, pieces: Pieces) -> list[str]:
        """Write the further forms of the gains in the folder `source`. Return any notes."""
        merged, notes = source / MERGED, calfits.name_notes(layout) if self.calfits else []
        for file, axes in pieces.items() if self.per_file else ():
            part, path = _part(layout, axes), folder / BY_FILE / f"{_stem(file)}.gains.calh5"
            channels = headers.match(part.axes.freqs, layout.axes.freqs[layout.order], np.inf)
            uvcal = open_uvcal(
                merged, layout.telescope, times=part.axes.times, freq_chans=np.sort(channels)
            )
            path.parent.mkdir(exist_ok=True)
            write_hdf5(uvcal, path)
            for form in self._forms.values():
                form.write(uvcal, path.with_suffix(form.suffix))
        for name, form in self._forms.items():
            if obstacle := form.obstacle(layout):
                notes.append(f"{obstacle} So only the files in {BY_FILE} are written as {name}.")
                continue
            form.write(open_uvcal(merged, layout.telescope), folder / f"gains{form.suffix}")
            if name == "calfits" and (shift := calfits.shift_of(layout.axes.times)):
                notes.append(
                    f"calfits needs even times, so it has them off by up to {shift:.2g} "
                    "s. bayescal apply takes it, but uvcalibrate needs gains.calh5."
                )
        return notes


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
            'inverted, with gain_convention = "multiply". hera_cal ignores that, so give it the '
            "file of --calfits, which is never inverted."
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
    elif any(file.ragged for file in files):
        notes.append(
            "Some baselines lack some of the times, which uvcalibrate may refuse. Use bayescal "
            "apply."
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
