"""Finding broken antennas."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from bayescal.core.data import Boolean, Real, divide_or_zero
from bayescal.reduction.relative.window import WindowFit

WEAK_GAIN = 0.3
"""An antenna is uncorrelated if its correlation is under this share of the median antenna's."""

# An antenna with under this share of the median power is dead as well.
_DEAD_POWER = 0.05
# Correlated power must be this large, in units of the noise, to judge antennas by it.
_CLEAR_SIGNAL = 0.5
# A large array shows its own scatter of χ², and an antenna may stand out below the fixed limit.
_MANY_ANTENNAS, _OUTLYING_SIGMAS, _OUTLYING_RATIO = 20, 10.0, 1.5
# A small array fits better without any one antenna, so that one must be this many times worse.
_AMONG_FEW = 3.0


def median(values: Real, axis: int | tuple[int, ...] | None = None) -> Real:
    """Return the median of what is not NaN, and NaN if all is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.asarray(np.nanmedian(values, axis=axis))


def without_signal(signal: Real) -> Boolean:
    """Mark the antennas that see far less sky than most, from their correlated power."""
    typical = median(signal)
    return (signal < WEAK_GAIN**2 * typical) & (typical > _CLEAR_SIGNAL)


def without_power(autos: Real) -> Boolean:
    """Mark the antennas whose autocorrelations, shape (antenna, ...), are absent or far too low."""
    levels = median(autos.reshape(len(autos), -1), axis=1)
    return ~(levels > _DEAD_POWER * median(levels))


def cross_polarised(parallel: Real, crossed: Real) -> Boolean:
    """Mark the antennas whose correlated power lies in the cross-hands, and not the parallel."""
    typical = median(parallel)
    return (crossed > np.maximum(parallel, 0.3 * typical)) & (typical > _CLEAR_SIGNAL)


@attrs.frozen(kw_only=True, eq=False)
class AntennaFit:
    """How each antenna fits its groups, in the samples that are free of interference.

    Attributes:
        chi2: Shape (antenna,): per degree of freedom; NaN without data.
        strength: Its correlation over the median antenna's.
    """

    chi2: Real
    strength: Real

    @classmethod
    def of(cls, fits: Sequence[WindowFit]) -> "AntennaFit":
        """Sum over the quiet samples of some windows."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(fit, name) for fit in fits], axis=1)

        quiet = joined("chi2") > 0
        for values in (joined("chi2"), joined("power")):
            quiet &= values < 3 * median(values[quiet])
        misfits, freedoms = (joined(name)[quiet].sum(axis=0) for name in ("misfits", "freedoms"))
        sizes = np.abs(joined("gains")[quiet])
        return cls(
            chi2=np.where(freedoms > 0, divide_or_zero(misfits, freedoms), np.nan),
            strength=median(sizes / median(sizes, axis=1)[:, None], axis=0),
        )

    @property
    def typical(self) -> float:
        """The median χ²."""
        return float(median(self.chi2))

    def stands_out(self, others: "AntennaFit") -> Boolean:
        """Mark the antennas that are to blame for their χ², given a fit without them."""
        many = np.isfinite(self.chi2).sum() >= _MANY_ANTENNAS
        return self.chi2 > (_OUTLYING_RATIO if many else _AMONG_FEW) * others.typical

    def worst(self, limit: float) -> Boolean:
        """Mark the antennas of highest χ², if that is over the limit or stands out.

        A bad antenna raises the χ² of all others, so only those near the worst are marked.
        """
        chi2, typical = self.chi2, self.typical
        if not np.isfinite(chi2).any():
            return np.zeros(len(chi2), dtype=bool)
        if np.isfinite(chi2).sum() < _MANY_ANTENNAS:
            return (chi2 > limit) & (chi2 == np.nanmax(chi2))
        scatter = 1.48 * float(median(np.abs(chi2 - typical)))
        outlying = max(_OUTLYING_RATIO * typical, typical + _OUTLYING_SIGMAS * scatter, limit / 2)
        return chi2 > max(min(limit, outlying), (typical + float(np.nanmax(chi2))) / 2)
