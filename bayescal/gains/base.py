"""What a gain model must supply, and how models add."""

from abc import ABC, abstractmethod

import attrs

from bayescal import fields
from bayescal.core.data import Axes
from bayescal.core.errors import InputError
from bayescal.gains.basis import GainBasis, completed, summed
from bayescal.gains.feed import FeedPrior
from bayescal.gains.to_feed import feed_prior_of


class GainModel(ABC):
    """How the amplitude A and the phase slopes may vary over frequency and time."""

    @abstractmethod
    def basis(self, axes: Axes) -> GainBasis:
        """Return the modes and their priors on the data's times and channels."""

    def feed_prior(self, axes: Axes) -> FeedPrior:
        """Return the prior on one feed's ln g that the `Smoother` uses. It follows from `basis`.

        Since A = |g|², ln |g| gets half of each mode of ln A. The phase gets the same modes, with
        coefficients of its own. The modes of the slopes belong to the array, and are not used.
        """
        return feed_prior_of(self, lambda model: model._added_basis(axes))

    def __add__(self, other: "GainModel") -> "GainModel":
        """Return both models at once: their ln A add, and so do their slopes."""
        return SummedGains(parts=(*self._summands(), *other._summands()))

    def _summands(self) -> tuple["GainModel", ...]:
        return (self,)

    def _added_basis(self, axes: Axes) -> GainBasis:
        """Return the modes that it adds to a sum."""
        return self.checked_basis(axes)

    def checked_basis(self, axes: Axes) -> GainBasis:
        """Return `basis`, having checked that it fits the axes."""
        basis, (times, channels) = self.basis(axes), axes.shape
        for modes in basis.families:
            if modes.shapes.shape[:2] not in ((1, channels), (times, channels)):
                raise InputError(
                    f"{type(self).__name__} gave modes of shape {modes.shapes.shape}; expected "
                    f"(1 or {times}, {channels}, mode)."
                )
        return basis


class GainTerm(GainModel):
    """A model that may speak of the amplitude or the slopes alone. The other is then free."""

    @abstractmethod
    def term(self, axes: Axes) -> GainBasis:
        """Return only the modes that it adds."""

    def basis(self, axes: Axes) -> GainBasis:
        return completed(self.term(axes), axes)

    def _added_basis(self, axes: Axes) -> GainBasis:
        return self.term(axes)


@attrs.frozen(kw_only=True)
class SummedGains(GainTerm):
    """Several models at once, as `a + b` gives: their ln A add, and so do their slopes.

    Attributes:
        parts: Where several have free modes, the finest of those are kept.
    """

    parts: tuple[GainModel, ...] = fields.parts(GainModel)

    def feed_prior(self, axes: Axes) -> FeedPrior:
        return sum((part.feed_prior(axes) for part in self.parts), FeedPrior())

    def term(self, axes: Axes) -> GainBasis:
        return summed([part._added_basis(axes) for part in self.parts])

    def _summands(self) -> tuple[GainModel, ...]:
        return self.parts
