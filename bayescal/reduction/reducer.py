"""One raw file to its flags, relative gains and group averages."""

import itertools
from collections.abc import Sequence

import numpy as np

from bayescal.core.data import Integer
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress
from bayescal.formats.file_header import FileHeader
from bayescal.reduction.file_fit import FileFit, channel_runs, fit_file
from bayescal.reduction.flagging.base import Flagged, Flagger, FlaggerInput
from bayescal.reduction.flagging.record import FlagRecord, checked
from bayescal.reduction.raw_data import RawData, WindowReader
from bayescal.reduction.reasons import Reason, ReasonTable
from bayescal.reduction.reduced import Reduced, ReducedSamples
from bayescal.reduction.relative.antenna_fit import WEAK_GAIN, AntennaFit, median
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import Gauge
from bayescal.reduction.survey import Survey
from bayescal.reduction.ties import Ties

# The built-in flaggers need at most three. A review that needs more than this will never end.
_MOST_SOLUTIONS = 8
# As many as a survey reads, which keeps a full-size file within memory.
_CHANNELS_AT_ONCE = 32


def reduce_file(
    raw: RawData, header: FileHeader, flaggers: Sequence[Flagger], progress: Progress
) -> dict[str, Reduced]:
    """Reduce each polarisation that is wanted of a file."""
    pols, channels = [pol for pol in raw.pols if pol in header.pols], raw.channels_of(header)
    if not (pols and channels.size):
        return {}
    reduction = _Reduction(WindowReader(raw, header), channels, pols)
    progress("Checking the antennas", None)
    for flagger, pol in itertools.product(flaggers, pols):
        for each, _, record in reduction.concerned(
            pol, checked(flagger, flagger.flag(reduction.input(pol)))
        ):
            record.add(each)
    fits = reduction.solved(flaggers, progress)
    powerless = not any(np.isfinite(each.autocorrelations).any() for each in fits.values())
    if powerless and reduction.has_data():
        raise InputError(
            f"{header.path} has no unflagged autocorrelations with an nsample above zero. Raw "
            "data need them for their noise."
        )
    return {pol: reduction.finished(pol, fits.pop(pol)) for pol in pols}


class _Reduction:
    """Some channels of an open file, with the flags so far."""

    def __init__(self, reader: WindowReader, channels: Integer, pols: list[str]) -> None:
        self._reader, self._channels, self._table = reader, channels, ReasonTable()
        self._axes, self._survey = (
            reader.file.axes.select(freqs=channels),
            Survey(reader, channels, pols),
        )
        self._records = {
            pol: FlagRecord(reader.mask, pol[0], channels, self._table) for pol in pols
        }
        for record in self._records.values():
            record.antennas[record.good & reader.raw.loose] = Reason.UNTIED

    def input(self, pol: str) -> FlaggerInput:
        """Return what a flagger is given."""
        return FlaggerInput(
            pol=pol,
            axes=self._axes,
            antennas=self._reader.raw.antennas,
            good=self._records[pol].good,
            read=lambda chosen: self._reader.visibilities(pol, self._channels[chosen]),
            survey=self._survey,
        )

    def has_data(self) -> bool:
        """Tell whether the file leaves any cross-correlation unflagged, with or without weight."""
        runs = channel_runs(self._channels, _CHANNELS_AT_ONCE)
        for pol, channels in itertools.product(self._records, runs):
            block = self._reader.visibilities(pol, self._channels[channels])
            if block.nsamples[..., np.not_equal(*block.pairs.T)].any():
                return True
        return self._reader.file.uncounted

    def concerned(self, pol: str, found: list[Flagged]) -> list[tuple[Flagged, str, FlagRecord]]:
        """Pair a polarisation's flags with each polarisation that they are for, and its record."""
        return [
            (each, other, record)
            for each in found
            for other, record in self._records.items()
            if other == pol or each.all_pols
        ]

    def solved(self, flaggers: Sequence[Flagger], progress: Progress) -> dict[str, FileFit]:
        """Solve, and solve again for as long as a review flags single antennas.

        Whole samples are judged by the last solution alone, for a bad antenna spoils many.
        """
        fits: dict[str, FileFit] = {}
        verdicts: dict[str, list[Flagged]] = {}
        pending = dict.fromkeys(self._records, "")
        for number in range(_MOST_SOLUTIONS):
            good = {pol: self._records[pol].good for pol in sorted(pending)}
            fits |= fit_file(self._reader, self._channels, good, number, progress)
            pending = {}
            for pol, kept in good.items():
                self._survey.chi2[pol][kept] = AntennaFit.of([fits[pol].whole]).chi2[kept]
                verdicts[pol] = self._reviewed(pol, fits[pol], flaggers, pending)
            if not pending:
                break
        else:
            raise InputError(
                f"{next(iter(pending.values()))}.review still flags antennas after "
                f"{_MOST_SOLUTIONS} solutions. Give it a limit that good data pass."
            )
        for pol, found in verdicts.items():
            for each, other, record in self.concerned(pol, found):
                record.add_samples(each, own=other == pol)
        return fits

    def _reviewed(
        self, pol: str, fit: FileFit, flaggers: Sequence[Flagger], again: dict[str, str]
    ) -> list[Flagged]:
        """Return the reviews of a solution. `again` gains what must be solved again, and why."""
        verdict: list[Flagged] = []
        for flagger in flaggers:
            if pol in again:
                break
            verdict += (found := checked(flagger, flagger.review(self.input(pol), fit)))
            for each, other, record in self.concerned(pol, found):
                if record.add_antennas(each):
                    again[other] = type(flagger).__name__
        return verdict

    def finished(self, pol: str, fit: FileFit) -> Reduced:
        """Return to the data's units, apply the flags, and fix the degeneracies."""
        record, links = self._records[pol], self._reader.raw.links
        ties = Ties.of(links, fit.live & links.among(record.good))
        # If every sample is flagged for a reason of its own, the antennas are not to blame.
        if (record.samples == Reason.NONE).any():
            record.antennas[record.good & (links.by_antenna(fit.live) == 0)] = Reason.DEAD
            record.antennas[record.good & (~ties.tied if ties else True)] = Reason.UNTIED
        samples = _samples(fit, record)
        members = np.zeros((len(links.vectors), 2), dtype=int)
        model = Delays(delays=np.zeros(links.antennas), offsets=np.zeros(links.antennas))
        gauge, kept = None, np.isfinite(samples.gains)
        if ties and kept.any():
            agreeing, gauge = links.select(ties.agreeing(links)), Gauge.of(ties)
            members[agreeing.group] = np.c_[agreeing.first, agreeing.second]
            fullest = max(
                fit.windows, key=lambda at: (kept[:, at].sum(), fit.whole.signal[:, at].min())
            )
            factors, model = gauge.fixed(samples.gains, self._axes.freqs, fullest)
            samples = samples.regauged(factors, members)
        return Reduced(
            samples=samples,
            reasons=record.antennas,
            partial=record.partial * record.good[:, None],
            reason_names=tuple(self._table.names),
            chi2=self._survey.chi2[pol],
            levels=median(np.abs(samples.gains), axis=(0, 1)),
            model=model,
            gauge=gauge,
            used=ties.used if ties else np.zeros(len(links.group), dtype=bool),
            members=members,
        )


def _samples(fit: FileFit, record: FlagRecord) -> ReducedSamples:
    reasons = np.select(
        [record.samples != Reason.NONE, ~fit.solved, fit.faint],
        [record.samples, Reason.NO_DATA, Reason.NO_SIGNAL],
        record.shared,
    ).astype(np.uint8)
    sizes = np.abs(fit.whole.gains)
    # An antenna may drop out of a few samples, where it weighs next to nothing in the averages.
    kept = record.good & (sizes > WEAK_GAIN**2 * median(sizes, axis=2)[..., None])
    kept &= (reasons == Reason.NONE)[..., None]
    clean = kept.any(axis=2, keepdims=True)
    return ReducedSamples(
        gains=np.where(kept, fit.gains, np.nan),
        values=fit.whole.values * clean,
        weights=2 * fit.whole.weights * clean,
        counts=fit.whole.counts * clean,
        chi2=fit.chi2,
        antenna_chi2=fit.antenna_chi2,
        reasons=reasons,
    )
