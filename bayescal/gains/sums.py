"""Gain models that add."""

from abc import abstractmethod
from collections.abc import Iterable

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes
from bayescal.core.errors import InputError
from bayescal.gains.base import GainBasis, GainModel, Modes


class GainTerm(GainModel):
    """A model that may speak of the amplitude or the slopes alone. The other is then free."""

    @abstractmethod
    def term(self, axes: Axes) -> GainBasis:
        """Return only the modes that it adds."""

    def basis(self, axes: Axes) -> GainBasis:
        return _completed(self.term(axes), axes)


@attrs.frozen(kw_only=True)
class SummedGains(GainTerm):
    """Several models at once, as `a + b` gives: their ln A add, and so do their slopes.

    Attributes:
        parts: Where several have free modes, the finest of those are kept.
    """

    parts: tuple[GainModel, ...] = fields.parts(GainModel)

    def term(self, axes: Axes) -> GainBasis:
        bases = [
            part.term(axes) if isinstance(part, GainTerm) else part.checked_basis(axes)
            for part in self.parts
        ]
        mean = float(np.prod([basis.mean for basis in bases]))
        limits = [basis.limits for basis in bases] or [GainBasis().limits]
        return GainBasis(
            mean=mean,
            amplitude=tuple(
                attrs.evolve(modes, shapes=modes.shapes * mean / basis.mean)
                for basis in bases
                for modes in basis.amplitude
            ),
            log_amplitude=_merged(basis.log_amplitude for basis in bases),
            slope=_merged(basis.slope for basis in bases),
            limits=(max(low for low, _ in limits), min(high for _, high in limits)),
        )


def _completed(basis: GainBasis, axes: Axes) -> GainBasis:
    channels = (Modes(shapes=np.eye(len(axes.freqs))[None]),)
    return attrs.evolve(
        basis,
        log_amplitude=basis.log_amplitude or (() if basis.amplitude else channels),
        slope=basis.slope or channels,
    )


def _merged(families: Iterable[tuple[Modes, ...]]) -> tuple[Modes, ...]:
    """Join the parts' modes. Free ones that others span would have no proper posterior."""
    listed = list(families)
    free = [[modes for modes in part if modes.std is None] for part in listed]
    finest = max(free, key=lambda part: sum(modes.shapes.shape[2] for modes in part), default=[])
    for modes in (modes for part in free if part is not finest for modes in part):
        if not _spanned(modes, finest):
            raise InputError(
                "These gain models cannot be added, because the free modes of neither include "
                "the other's. Give the modes of one a std."
            )
    return (*finest, *(modes for part in listed for modes in part if modes.std is not None))


def _spanned(coarse: Modes, fine: list[Modes]) -> bool:
    """Tell whether each cell of `coarse` has a fine mode, and no fine mode straddles two."""

    def labels(modes: Modes) -> np.ndarray:
        return modes.shapes @ np.arange(1, modes.shapes.shape[2] + 1)

    inner = sum(labels(modes) * 1e6**number for number, modes in enumerate(fine))
    pairs = np.unique(
        np.column_stack([a.ravel() for a in np.broadcast_arrays(inner, labels(coarse))]), axis=0
    )
    return len(set(pairs[:, 0])) == len(pairs) and not pairs[pairs[:, 0] == 0, 1].any()
