"""The built-in terms of a sum of gain models."""

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Axes, Real
from bayescal.core.priors import Fittable, Prior
from bayescal.formats.limits import MOST_DEGREE
from bayescal.gains import shapes
from bayescal.gains.base import GainTerm
from bayescal.gains.basis import GainBasis, Modes
from bayescal.gains.temporal import product


def _level(axes: Axes) -> Modes:
    return Modes(shapes=np.ones((1, len(axes.freqs), 1)))


def _about_free_levels(
    axes: Axes, values: Real, name: str, std: float | Prior | None, slope_std: float | Prior | None
) -> GainBasis:
    """Give ln A and the slopes these modes about a free level, if they have a std."""

    def families(size: float | Prior | None, key: str) -> tuple[Modes, ...]:
        return () if size is None else (_level(axes), Modes(shapes=values, std=size, name=key))

    return GainBasis(
        log_amplitude=families(std, f"{name}_std"), slope=families(slope_std, f"{name}_slope_std")
    )


@attrs.frozen(kw_only=True)
class DelayGains(GainTerm):
    """Slopes that are a delay and an offset: Φ = Φ₀ + 2π (ν − ν₀) T, with Φ₀ free.

    Attributes:
        std: Of T, the delay across a metre of the array, or a prior on that.
    """

    std: float | Prior = fields.quantity(
        "s/m", default="10 ns/m", within=(1e-18, 1e-3), fittable=True
    )

    def term(self, axes: Axes) -> GainBasis:
        lever = 2 * np.pi * (axes.freqs - axes.freqs.mean())
        return GainBasis(
            slope=(_level(axes), Modes(shapes=lever[None, :, None], std=self.std, name="delay_std"))
        )


@attrs.frozen(kw_only=True)
class PolynomialGains(GainTerm):
    """ln A as a free level plus Legendre polynomials across the band.

    Attributes:
        std: Of each coefficient, or a prior on it.
        slope_std: Give the slopes such polynomials too, of this size.
    """

    degree: int = fields.integer(default=2, maximum=MOST_DEGREE)
    std: float | Prior = fields.quantity(default=0.3, within=(1e-9, 10), fittable=True)
    slope_std: float | Prior | None = fields.quantity(
        "rad/m", default=None, within=(1e-12, 10), fittable=True
    )

    def term(self, axes: Axes) -> GainBasis:
        values = shapes.polynomials(axes.freqs, self.degree)[None, :, 1:]
        return _about_free_levels(axes, values, "polynomial", self.std, self.slope_std)


@attrs.frozen(kw_only=True)
class BandLimitedGains(GainTerm):
    """ln A as a free level plus any change that is slow in frequency and in time.

    Attributes:
        max_delay: The fastest ripple in frequency, or a prior on it.
        min_period: The fastest in time. Without it, the gains are constant.
        std: The RMS of the change, or a prior on it.
        slope_std: Give the slopes such a change too, of this size.
    """

    max_delay: Fittable = fields.quantity("s", default="100 ns", within=(0, 1e-4), fittable=True)
    min_period: float | None = fields.quantity("s", default=None, within=(1, 1e8))
    std: float | Prior = fields.quantity(default=0.1, within=(1e-9, 10), fittable=True)
    slope_std: float | Prior | None = fields.quantity(
        "rad/m", default=None, within=(1e-12, 10), fittable=True
    )

    def term(self, axes: Axes) -> GainBasis:
        in_time: Real = np.ones((1, 1))
        if self.min_period is not None:
            in_time = shapes.band_limited(axes.seconds, 1 / self.min_period)
        values = product(in_time, shapes.band_limited(axes.freqs, self.max_delay))
        return _about_free_levels(axes, values, "band_limited", self.std, self.slope_std)


@attrs.frozen(kw_only=True)
class ReflectionGains(GainTerm):
    """ln A as a free level plus the ripple of a reflection that all antennas share.

    Attributes:
        delay: The reflection's delay, or a prior on it.
        std: The standard deviation of the ripple's cosine and sine, or a prior on it.
    """

    delay: Fittable = fields.quantity("s", within=(1e-10, 1e-4), fittable=True)
    std: float | Prior = fields.quantity(default=0.02, within=(1e-9, 10), fittable=True)

    def term(self, axes: Axes) -> GainBasis:
        values = shapes.waves(axes.freqs, self.delay)[None]
        return _about_free_levels(axes, values, "reflection", self.std, None)
