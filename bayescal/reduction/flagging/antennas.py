"""Finding broken antennas.

A survey of a few windows finds most. All channels are then solved without those, and again only if
the whole band shows another.
"""

from collections.abc import Callable, Iterator
from functools import partial

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Boolean, Real
from bayescal.core.scatter import robust_variance
from bayescal.reduction.file_fit import FileFit
from bayescal.reduction.flagging.base import Flagged, Flagger, FlaggerInput
from bayescal.reduction.flagging.power import CrossPower
from bayescal.reduction.reasons import Reason
from bayescal.reduction.relative.antenna_fit import WEAK_GAIN, AntennaFit, median

# An antenna with under this share of the median power is dead as well.
_DEAD_POWER = 0.05
# Correlated power must be this large, in units of the noise, to judge antennas by it.
_CLEAR_SIGNAL = 0.5
# A large array shows its own scatter of χ², and an antenna may stand out below the fixed limit.
_MANY_ANTENNAS, _OUTLYING_SIGMAS, _OUTLYING_RATIO = 20, 10.0, 1.5
# A small array fits better without any one antenna, so that one must be this many times worse.
_AMONG_FEW = 3.0
# An antenna is judged on many baselines, so each needs only about this many channels.
_ENOUGH_CHANNELS = 32
# Each review that finds an antenna costs another solution of the whole file.
_MOST_REVIEWS = 2


@attrs.frozen(kw_only=True)
class AntennaFlagger(Flagger):
    """Flags the dead, uncorrelated, cross-polarised and non-redundant antennas of a raw file.

    Without a redundant solution it finds the first two kinds, and needs the autocorrelations.

    Attributes:
        max_chi2: An antenna is non-redundant if its χ² is above this, and stands out.
    """

    max_chi2: float = fields.quantity(default=3.0, within=(1, 1e12))

    def flag(self, data: FlaggerInput) -> Iterator[Flagged]:
        if not data.reviewed:
            some = slice(None, None, max(len(data.axes.freqs) // _ENOUGH_CHANNELS, 1))
            yield from _by_power(CrossPower.of(data.visibilities(some)), data.good.copy())
            return
        survey, good = data.survey(), data.good.copy()
        if not (windows := survey.windows(data.pol)):
            return
        parallel = survey.signal(windows)
        faint = _without_power(np.dstack([each.autos for each in windows]))
        if survey.crossed is not None:
            yield from _flag(
                good, _cross_polarised(parallel, survey.crossed), Reason.CROSS_POLARISED
            )
        yield from _weak(good, _without_signal(parallel), faint)
        yield from self._worst_first(partial(survey.fit, data.pol, windows), good, faint)

    def _worst_first(
        self, solve: Callable[[Boolean], AntennaFit | None], good: Boolean, faint: Boolean
    ) -> Iterator[Flagged]:
        """Flag antennas, and solve again, until none is to blame."""
        fit = solve(good)
        while fit is not None:
            if found := _weak(good, fit.strength < WEAK_GAIN, faint):
                yield from found
                fit = solve(good)
                continue
            worst = _worst(fit.chi2, self.max_chi2)
            if not worst.any() or (without := solve(good & ~worst)) is None:
                return
            blamed = worst & _stands_out(fit.chi2, without.chi2)
            if not (found := _flag(good, blamed, Reason.NON_REDUNDANT)):
                return
            yield from found
            fit = solve(good) if (worst & good).any() else without

    def review(self, data: FlaggerInput, fit: FileFit) -> list[Flagged]:
        if fit.number >= _MOST_REVIEWS:
            return []
        whole, good = AntennaFit.of([fit.whole]), data.good.copy()
        faint = _without_power(fit.autocorrelations.T)
        # No trial is made without them, so they must stand out from a median that they have raised.
        worst = _worst(whole.chi2, self.max_chi2) & _stands_out(whole.chi2, whole.chi2)
        return _weak(good, whole.strength < WEAK_GAIN, faint) or _flag(
            good, worst, Reason.NON_REDUNDANT
        )


def _by_power(power: CrossPower, good: Boolean) -> list[Flagged]:
    """Judge antennas by their correlated power, and where that is too faint, by their own."""
    if not (known := np.isfinite(power.autos).any(axis=(0, 1))).any():
        return []
    signal, faint = power.signal(_CLEAR_SIGNAL), _without_power(power.autos.T)
    return _weak(good, np.where(np.isnan(signal), faint & known, signal < WEAK_GAIN**2), faint)


def _flag(good: Boolean, marked: Boolean, reason: Reason) -> list[Flagged]:
    """Flag those of the marked antennas that are still good, and take them out of `good`."""
    fresh = marked & good
    good &= ~fresh
    return [Flagged(reason=reason.text, where=fresh)] if fresh.any() else []


def _weak(good: Boolean, weak: Boolean, faint: Boolean) -> list[Flagged]:
    return _flag(good, weak & faint, Reason.DEAD) + _flag(good, weak, Reason.UNCORRELATED)


def _without_signal(signal: Real) -> Boolean:
    """Mark the antennas that see far less sky than most, from their correlated power."""
    typical = median(signal)
    return (signal < WEAK_GAIN**2 * typical) & (typical > _CLEAR_SIGNAL)


def _without_power(autos: Real) -> Boolean:
    """Mark the antennas whose autocorrelations, shape (antenna, ...), are absent or far too low."""
    levels = median(autos.reshape(len(autos), -1), axis=1)
    return ~(levels > _DEAD_POWER * median(levels))


def _cross_polarised(parallel: Real, crossed: Real) -> Boolean:
    """Mark the antennas whose correlated power lies in the cross-hands, and not the parallel."""
    typical = median(parallel)
    return (crossed > np.maximum(parallel, 0.3 * typical)) & (typical > _CLEAR_SIGNAL)


def _stands_out(chi2: Real, others: Real) -> Boolean:
    """Mark the antennas that are to blame for their χ², given that of a fit without them."""
    many = np.isfinite(chi2).sum() >= _MANY_ANTENNAS
    return chi2 > (_OUTLYING_RATIO if many else _AMONG_FEW) * median(others)


def _worst(chi2: Real, limit: float) -> Boolean:
    """Mark the antennas of highest χ², if that is over the limit or stands out.

    A bad antenna raises the χ² of all others, so only those near the worst are marked.
    """
    typical = float(median(chi2))
    if not np.isfinite(chi2).any():
        return np.zeros(len(chi2), dtype=bool)
    if np.isfinite(chi2).sum() < _MANY_ANTENNAS:
        return (chi2 > limit) & (chi2 == np.nanmax(chi2))
    scatter = float(np.sqrt(robust_variance(chi2[np.isfinite(chi2)] - typical)))
    outlying = max(_OUTLYING_RATIO * typical, typical + _OUTLYING_SIGMAS * scatter, limit / 2)
    return chi2 > max(min(limit, outlying), (typical + float(np.nanmax(chi2))) / 2)
