"""Merging the blocks' gains into one file, and writing that in further forms."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import attrs
import numpy as np

from bayescal.core.errors import InputError
from bayescal.formats import calfits, gain_writing, headers
from bayescal.formats.dataset import Dataset
from bayescal.formats.gain_files import open_uvcal
from bayescal.formats.raw_files import finest_axes
from bayescal.formats.reading import offline
from bayescal.formats.visibility_files import FileHeader
from bayescal.results.summary import BY_FILE

MERGED = "gains.calh5"


@attrs.frozen(kw_only=True)
class GainOutput:
    """The forms in which gains are written, beside gains.calh5.

    Attributes:
        calfits: Whether to write each gain file as calfits too.
        per_file: Whether to write the gains of each data file by themselves.
    """

    calfits: bool = False
    per_file: bool = False

    def check(self, dataset: Dataset) -> None:
        """Fail before the work if these data's gains cannot take the forms."""
        files, layout = dataset.files.files, dataset.gain_layout("")
        stem, count = Counter(map(_stem, files)).most_common(1)[0]
        if self.per_file and count > 1:
            raise InputError(
                f"--per-file needs distinct names, but {count} files are called {stem}."
            )
        parts = [_part(layout, file) for file in files] if self.per_file else [layout]
        for part in parts if self.calfits else ():
            if obstacle := calfits.obstacle(part):
                cure = "Drop --calfits" + (
                    "" if self.per_file or len(files) == 1 else ", or add --per-file"
                )
                raise InputError(f"{obstacle} {cure}.")

    def write(
        self,
        folder: Path,
        layout: gain_writing.GainLayout,
        blocks: Iterable[gain_writing.GainBlock],
        dataset: Dataset,
    ) -> list[str]:
        """Write all forms. Return notes for those who apply them."""
        convention = layout.write_calh5(folder / MERGED, blocks)
        notes = _application_notes(dataset, layout, convention)
        return notes + self.convert(folder, folder, dataset)

    def convert(self, source: Path, folder: Path, dataset: Dataset) -> list[str]:
        """Write the further forms of the gains in the folder `source`. Return any notes."""
        layout, merged = dataset.gain_layout(""), source / MERGED
        for file in dataset.files.files if self.per_file else ():
            part, path = _part(layout, file), folder / BY_FILE / f"{_stem(file)}.gains.calh5"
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
        return []


def _stem(file: FileHeader) -> str:
    """Drop the format's suffix. That of a name like zen.2458098.45361 is part of the date."""
    return file.path.name if file.path.suffix[1:].isdigit() else file.path.stem


def _part(layout: gain_writing.GainLayout, file: FileHeader) -> gain_writing.GainLayout:
    """Cut a layout down to the times and channels of one data file."""
    axes, own = layout.axes, np.r_[file.axes.times, finest_axes(file.axes).times]
    channels = headers.match(axes.freqs, file.axes.freqs, headers.FREQUENCY_TOLERANCE) >= 0
    kept = channels[layout.order]
    return attrs.evolve(
        layout,
        axes=axes.select(headers.match(axes.times, own, headers.TIME_TOLERANCE) >= 0, channels),
        order=(np.cumsum(channels) - 1)[layout.order[kept]],
        windows=layout.windows[kept],
    )


def _application_notes(
    dataset: Dataset, layout: gain_writing.GainLayout, convention: str
) -> list[str]:
    notes, files = [], dataset.files.files
    if convention == "multiply":
        notes.append(
            "The gains are so small that uvcalibrate would flag all data, so they are stored "
            'inverted, with gain_convention = "multiply".'
        )
    if any(file.pol_convention for file in files):
        notes.append(
            "The data have a pol_convention, so uvcalibrate refuses them as calibrated already. "
            "Use bayescal apply, or set their pol_convention to None."
        )
    if files[0].x_orientation is None:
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
