"""Reduced files joined into one night, whose degeneracies are fixed alike in all of them."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import attrs
import numpy as np

from bayescal.core.data import (
    Axes,
    Boolean,
    Complex,
    Integer,
    Json,
    divide_or_zero,
    usable,
)
from bayescal.core.warning import CodedWarning
from bayescal.formats import headers
from bayescal.formats.file_header import FileHeader, finest_axes
from bayescal.reduction.events.blocks import steadied_averages
from bayescal.reduction.grouping import AveragedVisibilities
from bayescal.reduction.inspection import Inspection
from bayescal.reduction.raw_data import RawData
from bayescal.reduction.reasons import Reason, ReasonTable
from bayescal.reduction.reduced import Reduced, ReducedSamples
from bayescal.reduction.relative.antenna_fit import median
from bayescal.reduction.relative.gauge import flipped, unit
from bayescal.reduction.subarrays import Subarrays
from bayescal.reduction.ties import Ties

# Gains whose phases agree less than this with the reference's have no firm degeneracies.
_ALIKE = 0.5

_Key = tuple[str, float, int]


class Reductions(Protocol):
    """Where the reduced files are kept."""

    def get(self, number: int, pol: str, channels: slice) -> Reduced | None:
        """Return some channels of the nth file, or None if it has no such polarisation."""


@attrs.frozen
class InMemory:
    """Reduced files by number and polarisation."""

    files: Mapping[int, Mapping[str, Reduced]]

    def get(self, number: int, pol: str, channels: slice) -> Reduced | None:
        found = self.files[number].get(pol)
        return found and found.select(channels)


@attrs.frozen(kw_only=True, eq=False)
class Night:
    """Raw files after their reduction.

    Attributes:
        raw: The files.
        reductions: What is left of them.
        references: For each polarisation and set of channels, the file that the others follow.
        inspection: The record of their antennas and flags.
        table: The numbers of the reasons in what is read.
    """

    raw: RawData
    reductions: Reductions
    references: dict[_Key, int]
    inspection: Json
    table: ReasonTable

    @classmethod
    def of(cls, raw: RawData, reductions: Reductions, lost: dict[str, str]) -> "Night":
        """Go through the files once. A reference has few degeneracies, and then many gains.

        `lost` gives the reason for each file that could not be reduced, by its path.
        """
        inspection, degeneracies = Inspection(raw.antennas), dict.fromkeys(raw.pols, 0)
        errors: dict[str, list[float]] = {}
        best: dict[_Key, tuple[int, int, int]] = {}
        for number, header in enumerate(raw.dataset.files.files):
            for pol in raw.pols:
                if (each := reductions.get(number, pol, slice(None))) is None:
                    continue
                each = each.renumbered(inspection.table)
                freqs, good = (
                    header.axes.freqs[raw.channels_of(header)],
                    each.reasons == Reason.NONE,
                )
                inspection.add(pol, freqs, each.samples.reasons, each.reasons, each.chi2)
                inspection.add_partial(pol, each.partial)
                if each.gauge is None:
                    continue
                errors.setdefault(pol, []).append(each.samples.gain_error())
                model, free = each.model, int(each.gauge.degeneracies)
                inspection.add_delays(pol, good, model.delays, flipped(model.offsets, good))
                degeneracies[pol] = max(degeneracies[pol], free)
                merit = (-free, int(usable(each.samples.gains).any(axis=0).sum()), -number)
                key = _key(pol, header)
                best[key] = max(best.get(key, merit), merit)
        return cls(
            raw=raw,
            reductions=reductions,
            references={key: -merit[2] for key, merit in best.items()},
            table=inspection.table,
            inspection={
                **inspection.record(),
                "phase_degeneracies": degeneracies,
                "relative_gain_error": {
                    pol: float(median(np.array(each))) for pol, each in errors.items()
                },
                "lost_files": lost,
            },
        )

    @property
    def lost(self) -> dict[str, str]:
        """The files that could not be reduced, each with the reason."""
        return dict(self.inspection["lost_files"])

    def _parts(
        self, axes: Axes, pol: str
    ) -> Iterator[tuple[FileHeader, Reduced, Complex | None, Integer, Integer]]:
        """Yield each file's channels within `axes`, their reference, and their places or −1."""
        references: dict[int, Complex] = {}
        for number, header in enumerate(self.raw.dataset.files.files):
            if (
                abs(header.axes.times[0] - axes.times[0])
                > np.ptp(header.axes.times) + np.ptp(axes.times) + 0.01
            ):
                continue
            freqs = header.axes.freqs[self.raw.channels_of(header)]
            rows = headers.match(finest_axes(header.axes).times, axes.times, headers.TIME_TOLERANCE)
            columns = headers.match(freqs, axes.freqs, headers.FREQUENCY_TOLERANCE)
            if not ((rows >= 0).any() and (columns >= 0).any()):
                continue
            channels = slice(np.flatnonzero(columns >= 0)[0], np.flatnonzero(columns >= 0)[-1] + 1)
            if (reduced := self.reductions.get(number, pol, channels)) is None:
                continue
            chosen = self.references.get(_key(pol, header), -1)
            if chosen not in references and (
                found := chosen >= 0 and self.reductions.get(chosen, pol, channels)
            ):
                references[chosen] = _mean_gains(found, freqs[channels])
            yield header, reduced, references.get(chosen), rows, columns[channels]

    def read(self, axes: Axes, pol: str) -> tuple[ReducedSamples, Boolean, list[str]]:
        """Return some samples, the baselines that tied their antennas, and any warnings."""
        links = self.raw.links
        joined = ReducedSamples.empty(axes.shape, links.antennas, len(links.vectors))
        joined.reasons[:] = Reason.NO_DATA
        used, warnings = np.zeros(len(links.group), dtype=bool), list[str]()
        for header, reduced, reference, rows, columns in self._parts(axes, pol):
            samples = reduced.renumbered(self.table).samples
            if reduced.gauge and reference is not None:
                with np.errstate(invalid="ignore"):
                    ratios = samples.gains / reference
                factors = reduced.gauge.nearest_to_most(ratios)
                samples, used = samples.regauged(factors, reduced.members), used | reduced.used
                if (unit(ratios) * unit(factors).conj()).real.sum() < _ALIKE * usable(ratios).sum():
                    warnings.append(
                        CodedWarning(
                            "gains_jump",
                            f"The gains of {header.path.name} are unlike those of the other "
                            "files, so their arbitrary phases may jump. Calibrate each night by "
                            "itself.",
                        )
                    )
            for whole, part in zip(
                *(attrs.astuple(each, recurse=False) for each in (joined, samples)), strict=True
            ):
                whole[np.ix_(rows[rows >= 0], columns[columns >= 0])] = part[
                    np.ix_(rows >= 0, columns >= 0)
                ]
        return joined, used, warnings

    def visibilities(self, axes: Axes, pol: str) -> AveragedVisibilities:
        """Return a block for absolute calibration."""
        raw, (samples, used, warnings) = self.raw, self.read(axes, pol)
        samples, events = steadied_averages(samples, raw.links, used, raw.antennas, axes)
        ties, steps = Ties.of(raw.links, used), None
        if ties and (subarrays := Subarrays.of(ties)):
            steps = subarrays.of_groups(raw.links.select(ties.agreeing(raw.links)))
        return AveragedVisibilities(
            antennas=raw.antennas,
            axes=axes,
            pol=pol,
            pairs=raw.representatives,
            data=samples.values.astype(complex),
            nsamples=samples.counts.astype(float),
            weights=samples.weights.astype(float),
            relative_gains=samples.gains,
            channel_order=raw.dataset.channel_order(axes),
            warnings=(*warnings, *events, *headers.sidereal_warnings(axes, raw.antennas.site)),
            pointing=raw.dataset.files.pointing,
            baselines=raw.links.vectors,
            subarrays=Subarrays.of(ties),
            steps=steps,
            chi2=samples.chi2,
            antenna_chi2=samples.antenna_chi2,
        )


def _key(pol: str, header: FileHeader) -> _Key:
    return pol, float(header.axes.freqs[0]), len(header.axes.freqs)


def _mean_gains(reduced: Reduced, freqs: np.ndarray) -> Complex:
    """Return a file's gains averaged over time. Where they are all flagged, its delays stand in."""
    gains = reduced.samples.gains
    sizes, phasors = median(np.abs(gains), axis=0), unit(gains).sum(axis=0)
    mean = sizes * divide_or_zero(phasors, np.abs(phasors))
    filled = np.where(usable(mean), mean, reduced.levels * reduced.model.phasors(freqs).T)
    return np.where(usable(filled), filled, np.nan)
