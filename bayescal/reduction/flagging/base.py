"""What a flagger must supply, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Antennas, Axes, Boolean, Index, Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.reduction.file_fit import FileFit
from bayescal.reduction.survey import Survey

# A flagger that asks only for autocorrelations holds this many channels of the rest at a time.
_CHANNELS_AT_ONCE = 64


@attrs.frozen(kw_only=True, eq=False)
class Flagged:
    """Data that are to be left out for one reason.

    Attributes:
        reason: A short name for the cause, such as "satellite". The summary and the report show it.
        where: Booleans that broadcast to (time, frequency, antenna). So shape (antenna,) flags
            whole antennas, and shape (time, frequency, 1) flags samples in all of them.
        all_pols: Whether a raw file's other polarisation, if it is solved too, is to lose the
            same data. Blocks of other data are judged one polarisation at a time.
    """

    reason: str
    where: Boolean = attrs.field(converter=np.asarray)
    all_pols: bool = fields.flag(default=False)

    def __attrs_post_init__(self) -> None:
        if not (isinstance(self.reason, str) and self.reason.strip() and self.reason != "none"):
            raise InputError(f"A flag's reason must be a few words, not {self.reason!r}.")
        if self.where.dtype != bool or self.where.ndim not in (1, 3):
            raise InputError(
                f"The flags for '{self.reason}' must be booleans of shape (antenna,) or (time, "
                f"frequency, antenna), where any length may be 1. They are {self.where.dtype} of "
                f"shape {self.where.shape}."
            )


@attrs.frozen(kw_only=True, eq=False)
class FlaggerInput:
    """One polarisation of a raw file that redundancy will solve, or of a block of other data.

    Attributes:
        pol: "ee" or "nn"; "xx" or "yy" if the feeds' orientation is unknown.
        axes: Times and channels.
        antennas: Those with data.
        good: Shape (antenna,): marks those that are not yet flagged throughout.
    """

    pol: str
    axes: Axes
    antennas: Antennas
    good: Boolean
    _read: Callable[[Index], Visibilities]
    _survey: Survey | None = None

    @property
    def reviewed(self) -> bool:
        """Whether a redundant solution follows, and with it a call of `Flagger.review`."""
        return self._survey is not None

    def visibilities(self, channels: Index = slice(None)) -> Visibilities:
        """Read some channels, with the flags so far. All of a full-size file take a few GB."""
        data = self._read(channels)
        kept = self.good[self.antennas.index(data.pairs)].all(axis=1)
        return data if kept.all() else attrs.evolve(data, nsamples=data.nsamples * kept)

    def autocorrelations(self) -> Real:
        """Return each antenna's, shape (time, frequency, antenna), NaN if flagged or absent."""
        starts = range(0, len(self.axes.freqs), _CHANNELS_AT_ONCE)
        parts = (self.visibilities(slice(start, start + _CHANNELS_AT_ONCE)) for start in starts)
        autos = np.hstack([part.autocorrelations() for part in parts])
        return np.where(autos > 0, autos, np.nan)

    def survey(self) -> Survey:
        """Return the means to try redundant solutions, which only data that are `reviewed` have."""
        if self._survey is None:
            raise InputError(
                "This flagger judges raw data by their redundancy, but these data are calibrated "
                "already, come with their gains, or are solved antenna by antenna."
            )
        return self._survey


class Flagger(ABC):
    """Finds data that are to be left out. A subclass need only write `flag`."""

    @abstractmethod
    def flag(self, data: FlaggerInput) -> Iterable[Flagged]:
        """Judge some data before their gains are solved."""

    def review(self, data: FlaggerInput, fit: FileFit) -> Iterable[Flagged]:
        """Judge a raw file by its redundant solution.

        `fit` has `gains`, `autocorrelations` and `antenna_chi2`, of shape (time, frequency,
        antenna), and `chi2`. If single antennas are flagged here, the file is solved and reviewed
        again.
        """
        return ()
