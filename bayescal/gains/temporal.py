"""Gains that change within a block. Each model wraps one of frequency."""

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior
from bayescal.formats.limits import MOST_DEGREE
from bayescal.gains.base import GainModel
from bayescal.gains.basis import GainBasis, Modes
from bayescal.gains.shapes import polynomials
from bayescal.gains.spectral import FreeGains

# The modes of a gain are held as one real array, which takes 800 MB at this size.
_MOST_ELEMENTS = 1e8


def product(temporal: Real, spectral: Real) -> Real:
    """Multiply each function of time, shape (time, i), by each of frequency, (frequency, j)."""
    if temporal.size * spectral.size > _MOST_ELEMENTS:
        raise InputError(
            f"{temporal.shape[1] * spectral.shape[1]} modes of each gain are too many for one "
            "block. Lower --block-minutes or --block-channels."
        )
    shapes = np.einsum("ti,fj->tfij", temporal, spectral)
    return shapes.reshape(len(temporal), len(spectral), -1)


@attrs.frozen(kw_only=True)
class DriftingGains(GainModel):
    """Gains plus a polynomial drift in ln A and in the slopes.

    The drift is Σ c_k P_k(x) for k from 1 to `order`, with x from −1 to 1 across the block.

    Attributes:
        base: The gains without the drift.
        amplitude_std: Of each c_k of ln A, or a prior on it. With the sky solver, each antenna's
            ln |g| and phase drift by half of this.
        slope_std: Of each c_k of the slopes, or a prior on it. Without it the slopes are constant.
        per_channel: Whether each channel drifts by itself.
    """

    base: GainModel = fields.part(GainModel, default=FreeGains())
    order: int = fields.integer(default=1, minimum=1, maximum=MOST_DEGREE)
    amplitude_std: float | Prior = fields.quantity(default=0.01, within=(1e-9, 10), fittable=True)
    slope_std: float | Prior | None = fields.quantity(
        "rad/m", default=None, within=(1e-12, 10), fittable=True
    )
    per_channel: bool = fields.flag(default=False)

    def basis(self, axes: Axes) -> GainBasis:
        basis, (times, channels) = self.base.checked_basis(axes), axes.shape
        if times == 1:
            return basis
        spectral = np.eye(channels) if self.per_channel else np.ones((channels, 1))
        shapes = product(polynomials(axes.seconds, self.order)[:, 1:], spectral)
        drift = Modes(shapes=shapes, std=self.amplitude_std, name="drift_amplitude_std")
        slope = basis.slope
        if self.slope_std is not None:
            slope = (*slope, Modes(shapes=shapes, std=self.slope_std, name="drift_slope_std"))
        return attrs.evolve(basis, log_amplitude=(*basis.log_amplitude, drift), slope=slope)


@attrs.frozen(kw_only=True)
class IndependentGains(GainModel):
    """A separate copy of the `base` gains for each integration."""

    base: GainModel = fields.part(GainModel, default=FreeGains())

    def basis(self, axes: Axes) -> GainBasis:
        basis = self.base.checked_basis(axes.select(times=slice(1)))

        def repeated(families: tuple[Modes, ...]) -> tuple[Modes, ...]:
            each = np.eye(len(axes.times))
            return tuple(
                attrs.evolve(modes, shapes=product(each, modes.shapes[0])) for modes in families
            )

        return attrs.evolve(
            basis,
            amplitude=repeated(basis.amplitude),
            log_amplitude=repeated(basis.log_amplitude),
            slope=repeated(basis.slope),
        )
