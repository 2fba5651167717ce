"""The stage that reduces each raw file to its relative gains and group averages."""

from collections.abc import Sequence

import attrs
import h5py

from bayescal.calibration.relative import RelativeCalibrator, reduced
from bayescal.core.data import Axes, Json, usable
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.formats.file_header import finest_axes
from bayescal.formats.hdf5_writing import hdf5_file
from bayescal.pipeline import provenance
from bayescal.pipeline.findings import in_record, noted_on_failure
from bayescal.pipeline.gain_counts import GainCounts, expected_in_file
from bayescal.pipeline.workspace import Workspace, error_of, outcome_of
from bayescal.reduction.night import Night
from bayescal.reduction.raw_data import RawData
from bayescal.reduction.reduced import Reduced

FORMAT_VERSION = 2

# Fewer visibilities than this are reduced before workers could start.
_QUICK_VALUES = 1e7
# For choosing the number of workers. A large file is read in slabs, which bounds its memory.
_MOST_BYTES, _BYTES_A_VALUE = 3e9, 200


@attrs.frozen(eq=False)
class FileStage:
    """Raw files by their numbers. `Stage` and `Reductions` describe the methods."""

    raw: RawData
    calibrator: RelativeCalibrator
    workspace: Workspace
    _places: list[int]
    noun = "file"

    @classmethod
    def of(cls, raw: RawData, calibrator: RelativeCalibrator, workspace: Workspace) -> "FileStage":
        """Find each file's place in a workspace, where earlier work on it may lie."""
        pieces = (([file.path], None) for file in raw.dataset.files.files)
        places = workspace.numbers("files", provenance.digests(raw.dataset, pieces))
        return cls(raw, calibrator, workspace, places)

    def _name(self, number: int) -> str:
        return f"file-{self._places[number]:06}"

    @property
    def names(self) -> tuple[str, ...]:
        """Those of all files in the workspace."""
        return tuple(map(self._name, self.items))

    @property
    def items(self) -> Sequence[int]:
        return range(len(self.raw.dataset.files.files))

    @property
    def memory(self) -> float | None:
        raw = self.raw
        values = len(raw.pairs) * len(raw.pols) * len(raw.freqs) * raw.dataset.files.axes.shape[0]
        if values < _QUICK_VALUES:
            return None
        return min(_BYTES_A_VALUE * values / len(self.items), _MOST_BYTES)

    def finished(self, item: int) -> bool:
        return self.workspace.finished(self._name(item))

    def runs(self, items: list[int]) -> list[list[int]]:
        return [items]

    def work(self, items: list[int], progress: Progress) -> None:
        for number in items:
            self.workspace.check_visible()
            if self.finished(number):
                continue
            header = self.raw.dataset.files.files[number]
            try:
                by_pol = reduced(self.calibrator, self.raw, header, progress)
            except Exception as error:
                self.workspace.give_up(self._name(number), outcome_of(error), [header.path])
                continue
            self._count(number, by_pol)
            name = self.workspace.result(self._name(number)).name
            with (
                self.workspace.writing() as scratch,
                hdf5_file(scratch / name) as file,
            ):
                file.attrs["format_version"] = FORMAT_VERSION
                for pol, each in by_pol.items():
                    each.write(file.create_group(pol))

    def _count(self, number: int, by_pol: dict[str, Reduced]) -> None:
        flags, axes, expected = self.raw.dataset.flags, self._axes(number), {}
        for pol, each in by_pol.items():
            by_user = flags.antennas(axes, pol[0], self.raw.antennas.numbers)
            expected[pol] = expected_in_file(each) & ~by_user
        found = {pol: usable(each.samples.gains) for pol, each in by_pol.items()}
        GainCounts(self.workspace).keep(self._name(number), expected, found)

    def _axes(self, number: int) -> Axes:
        header = self.raw.dataset.files.files[number]
        return finest_axes(header.axes).select(freqs=self.raw.channels_of(header))

    def give_up(self, item: int, reason: str) -> None:
        outcome = {"failed": True, "reason": reason, "traceback": None}
        self.workspace.give_up(self._name(item), outcome, [self.raw.dataset.files.files[item].path])

    def get(self, number: int, pol: str, channels: slice) -> Reduced | None:
        if not (path := self.workspace.result(self._name(number))).exists():
            return None
        with h5py.File(path, locking=False) as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} is newer than this bayescal reads. Upgrade bayescal.")
            return Reduced.read(file[pol], channels, self._axes(number)) if pol in file else None

    def night(self) -> Night:
        """Join the files of a finished stage. Its record names those that were lost."""
        files = self.raw.dataset.files
        lost: dict[str, Json] = {
            str(files.files[number].path): outcome
            for number in self.items
            if (outcome := self.workspace.noted(self._name(number)))
        }
        reasons = {str(path): reason for path, reason in files.unreadable.items()}
        reasons |= {path: outcome["reason"] for path, outcome in lost.items()}
        if len(lost) == len(self.items):
            with noted_on_failure(lambda: in_record({"lost_files": reasons})):
                raise error_of(list(lost.values()))
        return Night.of(self.raw, self, reasons)
