"""Relative calibration: the gains that redundancy alone can give."""

import attrs
from threadpoolctl import threadpool_limits

from bayescal import fields
from bayescal.core.data import Real
from bayescal.core.progress import Progress, prefixed, silent
from bayescal.formats.dataset import Dataset, Paths
from bayescal.formats.file_header import FileHeader
from bayescal.formats.flags import Flags
from bayescal.instrument.arrays import Array, placed
from bayescal.instrument.redundancy import DEFAULT_TOLERANCE
from bayescal.reduction.flagging.antennas import AntennaFlagger
from bayescal.reduction.flagging.base import Flagger
from bayescal.reduction.flagging.interference import InterferenceFlagger
from bayescal.reduction.night import InMemory, Night
from bayescal.reduction.raw_data import RawData
from bayescal.reduction.reduced import Reduced
from bayescal.reduction.reducer import reduce_file
from bayescal.results.relative import RelativeSolution


@attrs.frozen(kw_only=True)
class RelativeCalibrator:
    """Flags raw data, and solves for their gains from redundancy. It needs no model and no guess.

    Attributes:
        array: Antenna positions to use in place of the data's own.
        tolerance: Baselines closer than this are redundant.
        flag_antennas: Whether to flag uncorrelated, cross-polarised and non-redundant antennas.
        flag_interference: Whether to flag samples for interference or a poor fit.
        max_antenna_chi2: An antenna is non-redundant if its χ² is above this, and stands out.
        flaggers: Further ones, which run after those two.
    """

    array: Array | None = fields.part(Array, default=None)
    tolerance: float = fields.quantity("m", default=DEFAULT_TOLERANCE, within=(1e-6, 10))
    flag_antennas: bool = fields.flag(default=True)
    flag_interference: bool = fields.flag(default=True)
    max_antenna_chi2: float = fields.quantity(default=3.0, within=(1, 1e12))
    flaggers: tuple[Flagger, ...] = fields.parts(Flagger, default=())

    def calibrate(
        self,
        data: Paths,
        *,
        flags: Flags | None = None,
        x_orientation: str | None = None,
        progress: Progress = silent,
    ) -> RelativeSolution:
        """Solve some files, and keep the result in memory. For a night, use `calibrate_relative`.

        Args:
            data: Raw files with their autocorrelations, in any order.
            flags: What to leave out, beyond what is found.
            x_orientation: "east" or "north", for files that do not say where their x feeds point.
            progress: Called with the name of each stage and its finished fraction.
        """
        dataset = Dataset.open(data, (), x_orientation, flags)
        raw = raw_data(self, dataset, dataset.files.pols, dataset.files.axes.freqs)
        return RelativeSolution(in_memory(self, raw, progress))


def in_memory(calibrator: RelativeCalibrator, raw: RawData, progress: Progress) -> Night:
    """Reduce all files, one after another."""
    files = {
        number: reduced(calibrator, raw, header, prefixed(progress, header.path.name))
        for number, header in enumerate(raw.dataset.files.files)
    }
    return Night.of(raw, InMemory(files), {})


def raw_data(
    calibrator: RelativeCalibrator, dataset: Dataset, pols: list[str], freqs: Real
) -> RawData:
    """Prepare some polarisations and channels of a dataset for their reduction."""
    antennas = placed(calibrator.array, dataset.files.antennas)
    return RawData.of(dataset, antennas, calibrator.tolerance, pols, freqs)


def flaggers_of(calibrator: RelativeCalibrator) -> tuple[Flagger, ...]:
    """Return all that judge raw data, in their order."""
    return (
        *[AntennaFlagger(max_chi2=calibrator.max_antenna_chi2)] * calibrator.flag_antennas,
        *[InterferenceFlagger()] * calibrator.flag_interference,
        *calibrator.flaggers,
    )


def reduced(
    calibrator: RelativeCalibrator, raw: RawData, header: FileHeader, progress: Progress
) -> dict[str, Reduced]:
    """Reduce one file, on one thread, so that the result does not depend on how a job is run."""
    with threadpool_limits(1):
        return reduce_file(raw, header, flaggers_of(calibrator), progress)
