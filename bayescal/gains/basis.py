"""Linear expansions of the gains, with priors on their coefficients."""

from collections.abc import Iterable, Sequence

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


def summed(bases: Sequence[GainBasis]) -> GainBasis:
    """Return the basis in which the ln A of some others add, and so do their slopes."""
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


def completed(basis: GainBasis, axes: Axes) -> GainBasis:
    """Free each channel of the amplitude or the slopes, if a basis has no modes for them."""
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
