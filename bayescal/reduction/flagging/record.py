"""Running flaggers, and keeping what they find with its reasons."""

from collections.abc import Iterable

import attrs
import numpy as np

from bayescal.core.data import Boolean, Index, Integer, Json, Real, Visibilities
from bayescal.core.errors import InputError
from bayescal.formats.flags import FlagTable, Mask
from bayescal.reduction.flagging.base import Flagged, Flagger, FlaggerInput
from bayescal.reduction.inspection import Inspection, sentences
from bayescal.reduction.reasons import MOST_REASONS, Reason, ReasonTable
from bayescal.reduction.weighting import antennas_with

_USER_OR_NONE = np.uint8(Reason.USER), np.uint8(Reason.NONE)


class FlagRecord:
    """One polarisation's flags on some `channels` of a mask, by the numbers of a table of reasons.

    Attributes:
        antennas: Shape (antenna,): why each is flagged throughout.
        samples: Shape (time, frequency): why each is flagged in all antennas.
        shared: The same for flags that another polarisation has found. They count last.
        partial: Shape (antenna, reason): how many further samples each antenna has lost.
    """

    def __init__(self, mask: Mask, feed: str, channels: Index, table: ReasonTable) -> None:
        self._marks, self._channels, self._table = mask.of_feed(feed), channels, table
        by_user = self._marks[..., channels]
        self._shape = (*by_user.shape[1:], len(by_user))
        self.antennas: Integer = np.where(by_user.all(axis=(1, 2)), *_USER_OR_NONE)
        self.samples: Integer = np.where(by_user.all(axis=0), *_USER_OR_NONE)
        self.shared: Integer = np.zeros_like(self.samples)
        self.partial: Real = np.zeros((len(by_user), MOST_REASONS))

    @property
    def good(self) -> Boolean:
        """Marks the antennas that are not flagged throughout."""
        return self.antennas == Reason.NONE

    def _parts(self, flagged: Flagged) -> tuple[Boolean, Boolean]:
        """Return the flags in the data's shape, and the samples that they leave no antenna."""
        try:
            where = np.broadcast_to(flagged.where, self._shape)
        except ValueError:
            raise InputError(
                f"The flags for '{flagged.reason}' have shape {flagged.where.shape}, which does "
                f"not broadcast to (time, frequency, antenna) = {self._shape}."
            ) from None
        if flagged.where.ndim == 1:
            return where, np.zeros(self._shape[:2], dtype=bool)
        gone = self._marks[..., self._channels].transpose(1, 2, 0) | ~self.good
        return where, np.asarray((where | gone).all(axis=2) & where.any(axis=2))

    def add_antennas(self, flagged: Flagged) -> bool:
        """Take in what concerns single antennas, and tell whether any of that is new."""
        (where, samples), number = self._parts(flagged), self._table.number(flagged.reason)
        whole = where.all(axis=(0, 1)) & self.good & ~samples.all()
        self.antennas[whole] = number
        rest = (where & self.good & ~samples[..., None]).transpose(2, 0, 1)
        rest = rest & ~self._marks[..., self._channels]
        self.partial[:, number] += rest.sum(axis=(1, 2))
        self._marks[..., self._channels] |= rest
        return bool(whole.any() or rest.any())

    def add_samples(self, flagged: Flagged, *, own: bool = True) -> None:
        """Take in what concerns all antennas. It is not `own` if another polarisation showed it."""
        samples, reasons = self._parts(flagged)[1], self.samples if own else self.shared
        reasons[samples & (reasons == Reason.NONE)] = self._table.number(flagged.reason)

    def add(self, flagged: Flagged) -> None:
        """Take in all of some flags, before anything is solved."""
        self.add_samples(flagged)
        self.add_antennas(flagged)
        self._marks[..., self._channels] |= self.samples != Reason.NONE

    def mask_antennas(self) -> None:
        """Put the flags of whole antennas into the mask too."""
        self._marks[~self.good] = True


@attrs.frozen(kw_only=True, eq=False)
class BlockFlags:
    """Why the data of one block are flagged. `FlagRecord` describes the arrays.

    Attributes:
        names: What their numbers stand for.
        lost_files: The reason for each file whose part of the block could not be read.
    """

    antennas: Integer = attrs.field(converter=np.asarray)
    samples: Integer = attrs.field(converter=np.asarray)
    partial: Real = attrs.field(converter=np.asarray)
    names: list[str]
    lost_files: dict[str, str] = attrs.field(factory=dict)

    @classmethod
    def by_user(cls, marks: Boolean, seen: Boolean) -> "BlockFlags":
        """Record a user's flags, (time, frequency, antenna), beside the samples that have data."""
        return cls(
            antennas=np.where(marks.all(axis=(0, 1)), *_USER_OR_NONE),
            samples=np.select([marks.all(axis=2), ~seen], [Reason.USER, Reason.NO_DATA]),
            partial=np.zeros((marks.shape[2], MOST_REASONS)),
            names=ReasonTable().names,
        )

    def renumbered(self, table: ReasonTable) -> "BlockFlags":
        """Give the reasons the numbers of another table."""
        numbers, partial = table.numbers(self.names), np.zeros_like(self.partial)
        partial[:, numbers] = self.partial[:, : len(numbers)]
        return attrs.evolve(
            self,
            antennas=numbers[self.antennas],
            samples=numbers[self.samples],
            partial=partial,
            names=table.names,
        )

    @classmethod
    def joined(cls, pieces: list["BlockFlags"]) -> "BlockFlags":
        """Join those of consecutive times. An antenna is flagged whole only if it always is."""
        table = ReasonTable()
        pieces = [each.renumbered(table) for each in pieces]
        judged = [each for each in pieces if (each.samples == Reason.NONE).any()] or pieces
        always = np.all([each.antennas != Reason.NONE for each in judged], axis=0)
        partial = np.sum([each.partial for each in pieces], axis=0)
        for each in judged:
            rows = np.flatnonzero((each.antennas != Reason.NONE) & ~always)
            partial[rows, each.antennas[rows]] += np.count_nonzero(each.samples == Reason.NONE)
        return cls(
            antennas=judged[0].antennas * always,
            samples=np.concatenate([each.samples for each in pieces]),
            partial=partial,
            names=table.names,
        )

    def to_json(self) -> Json:
        """Return the arguments that make it again."""
        return {name: np.asarray(each).tolist() for name, each in attrs.asdict(self).items()}


def checked(flagger: Flagger, found: Iterable[Flagged]) -> list[Flagged]:
    """Return what a flagger has given, having checked its type."""
    listed = list(found) if isinstance(found, Iterable) else [found]
    for each in listed:
        if not isinstance(each, Flagged):
            raise InputError(
                f"{type(flagger).__name__} gave a {type(each).__name__}. A flagger yields Flagged."
            )
    return listed


def flagged_block(
    block: Visibilities, flaggers: Iterable[Flagger], table: FlagTable
) -> tuple[Visibilities, BlockFlags]:
    """Run flaggers on data that are in memory. Return those, and why they are flagged."""
    mask, reasons = Mask(table, block.axes, block.antennas, block.pairs), ReasonTable()
    record = FlagRecord(mask, block.pol[0], slice(None), reasons)
    present = antennas_with(block.nsamples, block.antennas.index(block.pairs), len(record.good))
    record.samples[(record.samples == Reason.NONE) & ~present.any(axis=2)] = Reason.NO_DATA
    if present.any():
        record.antennas[record.good & ~present.any(axis=(0, 1))] = Reason.DEAD

    def read(channels: Index) -> Visibilities:
        whole = mask.applied(block)
        gains = whole.relative_gains
        return attrs.evolve(
            whole,
            axes=whole.axes.select(freqs=channels),
            data=whole.data[:, channels],
            nsamples=whole.nsamples[:, channels],
            relative_gains=None if gains is None else gains[:, channels],
            channel_order=None,
        )

    for flagger in flaggers:
        data = FlaggerInput(
            pol=block.pol, axes=block.axes, antennas=block.antennas, good=record.good, read=read
        )
        for each in checked(flagger, flagger.flag(data)):
            record.add(each)
    record.mask_antennas()
    return mask.applied(block), BlockFlags(
        antennas=record.antennas,
        samples=record.samples,
        partial=record.partial,
        names=reasons.names,
    )


def flag_notes(flags: BlockFlags, block: Visibilities) -> list[str]:
    """Say in a few lines what is flagged in a block."""
    inspection, good = Inspection(block.antennas), flags.antennas == Reason.NONE
    flags = flags.renumbered(inspection.table)
    inspection.add(block.pol, block.axes.freqs, flags.samples, flags.antennas, good * np.nan)
    inspection.add_partial(block.pol, flags.partial * good[:, None])
    return sentences(inspection.record())
