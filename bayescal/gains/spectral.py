"""Gains that are constant in time."""

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes, Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior
from bayescal.gains.base import GainModel
from bayescal.gains.basis import GainBasis, Modes


@attrs.frozen(kw_only=True)
class FreeGains(GainModel):
    """An amplitude and two slopes for each channel. The data may have any scale.

    Attributes:
        min_amplitude: The lowest A. The prior is uniform in ln A between the two limits.
        max_amplitude: The highest A. The range moves the evidence, but not the gains.
    """

    min_amplitude: float = fields.quantity(default=1e-15, within=(1e-100, 1e100))
    max_amplitude: float = fields.quantity(default=1e15, within=(1e-100, 1e100))

    def __attrs_post_init__(self) -> None:
        if self.min_amplitude >= self.max_amplitude:
            raise InputError("min_amplitude must be below max_amplitude.")

    def basis(self, axes: Axes) -> GainBasis:
        channels = (Modes(shapes=np.eye(len(axes.freqs))[None]),)
        return GainBasis(
            log_amplitude=channels, slope=channels, limits=(self.min_amplitude, self.max_amplitude)
        )


@attrs.frozen(kw_only=True)
class FourierGains(GainModel):
    """The paper's prior: A = mean + Σ_k (a_k cos + b_k sin), with σ_k = std / decay^k.

    Mode k turns k times across the band.

    Attributes:
        mean: The expected A.
        std: σ_0, in the units of A, or a prior on it.
        decay: The factor by which σ_k falls from one mode to the next.
        free_scale: Multiply A by a free factor in place of mode 0, for data of arbitrary scale.
        quadratic_std: Add a linear and a quadratic term of this size, for structure wider than
            the band. Without them A must be nearly periodic across the band.
        slope_std: Give the slopes Fourier modes k ≥ 1 with σ_k = slope_std / decay^k about a free
            mean, and a linear and a quadratic term of this size if A has them. Without it, the
            slopes are free in each channel.
    """

    mean: float = fields.quantity(default=1.0, within=(1e-15, 1e15))
    std: float | Prior = fields.quantity(default=0.1, within=(1e-30, 1e15), fittable=True)
    decay: float = fields.quantity(default=10.0, within=(1, 1e6))
    free_scale: bool = fields.flag(default=False)
    quadratic_std: float | Prior | None = fields.quantity(
        default=None, within=(1e-30, 1e15), fittable=True
    )
    slope_std: float | Prior | None = fields.quantity(
        "rad/m", default=None, within=(1e-12, 10), fittable=True
    )

    def basis(self, axes: Axes) -> GainBasis:
        freqs = axes.freqs
        constant, ripples = np.ones((1, len(freqs), 1)), self._ripples(freqs)
        x = (2 * freqs - freqs[0] - freqs[-1]) / max(np.ptp(freqs), 1.0)
        wide = np.c_[x, x**2 - 1 / 3][None]
        periodic = ripples if self.free_scale else np.dstack([constant, ripples])
        amplitude = [Modes(shapes=periodic, std=self.std)]
        if self.quadratic_std is not None:
            amplitude.append(Modes(shapes=wide, std=self.quadratic_std, name="quadratic_std"))
        slope = [Modes(shapes=np.eye(len(freqs))[None])]
        if self.slope_std is not None:
            shapes = ripples if self.quadratic_std is None else np.dstack([ripples, wide])
            slope = [
                Modes(shapes=constant),
                Modes(shapes=shapes, std=self.slope_std, name="slope_std"),
            ]
        return GainBasis(
            mean=self.mean,
            amplitude=tuple(amplitude),
            log_amplitude=(Modes(shapes=constant),) if self.free_scale else (),
            slope=tuple(slope),
        )

    def _ripples(self, freqs: Real) -> Real:
        """Return cos and sin over decay^k, for k from 1 to the Nyquist limit."""
        spacing = np.median(np.diff(freqs)) if len(freqs) > 1 else 1.0
        count = round(np.ptp(freqs) / spacing) + 1
        angle = 2 * np.pi * (freqs - freqs[0]) / (count * spacing)
        columns = [np.empty((len(freqs), 0))]
        for k in range(1, count // 2 + 1):
            # No data could measure a ripple this far below mode 0.
            if (size := self.decay**-k) < 1e-12:
                break
            waves = (np.cos,) if 2 * k == count else (np.cos, np.sin)
            columns += [size * wave(k * angle)[:, None] for wave in waves]
        return np.hstack(columns)[None]
