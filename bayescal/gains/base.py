"""What a gain model must supply: linear expansions with priors on their coefficients."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from bayescal.core.data import Axes, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior, check_std


@attrs.frozen(kw_only=True, eq=False)
class Modes:
    """Functions of time and frequency, each with one coefficient.

    Attributes:
        shapes: Shape (time, frequency, mode). The time axis has length 1 for constant modes.
        std: Each coefficient is Gaussian with zero mean and this standard deviation. It may have a
            prior, or be an array with one for each mode. None makes the coefficients free: then
            each mode must be 1 on its own cells and 0 elsewhere, a log amplitude is uniform between
            the basis's limits, and a slope is uniform over the range in which it does not repeat.
        name: What the solution calls `std` when that is fitted.
    """

    shapes: Real
    std: float | Real | Prior | None = None
    name: str = "std"

    def __attrs_post_init__(self) -> None:
        if self.shapes.ndim != 3 or not np.isfinite(self.shapes).all():
            raise InputError("Gain modes must be finite and of shape (time, frequency, mode).")
        if self.std is not None:
            check_std(self.std, self.shapes.shape[2])
        indicators = np.isin(self.shapes, (0, 1)).all() and (self.shapes.sum(axis=2) <= 1).all()
        if self.std is None and not indicators:
            raise InputError("Free gain modes must be 1 on cells of their own and 0 elsewhere.")


@attrs.frozen(kw_only=True, eq=False)
class GainBasis:
    """The gains as sums of modes:

        A = (mean + Σ amplitude) × exp(Σ log_amplitude)        tip, tilt = Σ slope

    Tip and tilt use the same modes, with coefficients of their own.

    Attributes:
        mean: The constant in A.
        amplitude: Modes that add to A. They cannot be free.
        log_amplitude: Modes that add to ln A.
        slope: Modes of each phase slope, in rad/m.
        limits: The range of A over which a free log amplitude is uniform.
    """

    mean: float = 1.0
    amplitude: tuple[Modes, ...] = ()
    log_amplitude: tuple[Modes, ...] = ()
    slope: tuple[Modes, ...] = ()
    limits: tuple[float, float] = (1e-15, 1e15)

    def __attrs_post_init__(self) -> None:
        if any(modes.std is None for modes in self.amplitude):
            raise InputError("Modes of the amplitude need a std. Put free ones in log_amplitude.")

    @property
    def families(self) -> tuple[Modes, ...]:
        """All modes."""
        return (*self.amplitude, *self.log_amplitude, *self.slope)

    @property
    def free_in_time(self) -> bool:
        """Whether each integration has free slopes of its own."""
        return any(modes.std is None and len(modes.shapes) > 1 for modes in self.slope)

    @property
    def slots(self) -> int:
        """The length of the gains' time axis: 1 if they are constant."""
        return max((len(modes.shapes) for modes in self.families), default=1)


class GainModel(ABC):
    """How the amplitude A and the phase slopes may vary over frequency and time."""

    @abstractmethod
    def basis(self, axes: Axes) -> GainBasis:
        """Return the modes and their priors on the data's times and channels."""

    def __add__(self, other: "GainModel") -> "GainModel":
        """Return both models at once: their ln A add, and so do their slopes."""
        from bayescal.gains.sums import SummedGains

        sides = [each.parts if isinstance(each, SummedGains) else (each,) for each in (self, other)]
        return SummedGains(parts=(*sides[0], *sides[1]))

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
