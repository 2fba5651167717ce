"""Relative gains, before any sky has fixed their scale and slopes."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal.core.data import Antennas, Axes, Complex, Real, Visibilities
from bayescal.formats.flags import to_band
from bayescal.formats.gain_writing import GainBlock
from bayescal.reduction.inspection import sentences
from bayescal.reduction.night import Night
from bayescal.reduction.reduced import ReducedSamples

if TYPE_CHECKING:
    from astropy.units import Quantity
    from pyuvdata import UVCal

# This many group averages, with their weights, take under 100 MB.
_VALUES_IN_A_BLOCK = 4e6


def gain_blocks(night: Night, warnings: list[str]) -> Iterator[GainBlock]:
    """Yield a night's relative gains a few integrations at a time. `warnings` is added to."""
    axes, links = night.raw.dataset.files.axes, night.raw.links
    size = max(int(_VALUES_IN_A_BLOCK / len(axes.freqs) / len(links.vectors)), 2)
    for start in range(0, len(axes.times), size):
        part = axes.select(slice(start, start + size))
        for pol in night.raw.pols:
            samples, _, doubts = night.read(part, pol)
            warnings += doubts
            yield GainBlock(pol, part, samples.gains, samples.chi2, samples.antenna_chi2)


@attrs.frozen(eq=False, repr=False)
class RelativeSolution:
    """The redundant calibration of some raw files. `pol` is always one of `pols`."""

    _night: Night

    @property
    def pols(self) -> tuple[str, ...]:
        """The parallel hands that were solved."""
        return self._night.raw.pols

    @property
    def axes(self) -> Axes:
        """The files' times and channels."""
        return self._night.raw.dataset.files.axes

    @property
    def antennas(self) -> Antennas:
        """Those with data."""
        return self._night.raw.antennas

    def _resolved(self, pol: str) -> str:
        return self._night.raw.dataset.files.resolve_pol(pol)

    def _samples(self, pol: str) -> ReducedSamples:
        return self._night.read(self.axes, self._resolved(pol))[0]

    def gains(self, pol: str) -> Complex:
        """Return h, shape (time, frequency, antenna), NaN where flagged."""
        return self._samples(pol).gains

    def chi2(self, pol: str) -> Real:
        """Return χ² per degree of freedom, shape (time, frequency)."""
        return self._samples(pol).chi2

    def antenna_chi2(self, pol: str) -> Real:
        """Return that of each antenna's baselines, shape (time, frequency, antenna)."""
        return self._samples(pol).antenna_chi2

    def flagged_antennas(self, pol: str) -> dict[int, str]:
        """Return the main reason for each antenna that is flagged in any file, by its number."""
        return {
            entry["number"]: max(entry["flags"], key=entry["flags"].get)
            for entry in self._night.inspection["antennas"]
            if entry["pol"] == self._resolved(pol) and entry["flags"]
        }

    def flagged_samples(self, pol: str) -> np.ndarray:
        """Return why each sample is flagged, as text of shape (time, frequency), or "" if not."""
        texts = np.array(["", *self._night.table.names[1:]])
        return texts[self._samples(pol).reasons]

    def visibilities(
        self, pol: str, *, band: "Iterable[str | float | Quantity] | None" = None
    ) -> Visibilities:
        """Return the group averages with these gains, as one block for a `Calibrator`."""
        axes = self.axes
        if band is not None:
            axes = axes.select(freqs=self._night.raw.dataset.channels(to_band(band)))
        return self._night.visibilities(axes, self._resolved(pol))

    def to_uvcal(self) -> "UVCal":
        """Return the gains and χ² as a pyuvdata `UVCal`."""
        layout = self._night.raw.dataset.gain_layout("Redundant calibration by bayescal.")
        by_pol = {pol: self._samples(pol) for pol in self.pols}
        return attrs.evolve(layout, absolute=False).uvcal(
            [
                GainBlock(pol, self.axes, s.gains, s.chi2, s.antenna_chi2)
                for pol, s in by_pol.items()
            ]
        )

    def __repr__(self) -> str:
        (times, channels), count = self.axes.shape, len(self.antennas.numbers)
        title = (
            f"RelativeSolution: {', '.join(self.pols)}, {count} antennas, {channels} channels × "
            f"{times} integrations"
        )
        return "\n  ".join(
            [title, *self._night.raw.dataset.notes, *sentences(self._night.inspection)]
        )
