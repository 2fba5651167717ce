"""What the measurements hold beside the gain: errors from the sky, and the receiver's own ripple.

The sizes here only start the search, but they also decide what the data leave open.
"""

from functools import cached_property

import attrs
import numpy as np

from bayescal.core.data import Complex, Integer, Real
from bayescal.core.scatter import curvatures, robust_variance
from bayescal.gains import shapes
from bayescal.gains.delay_spectrum import ABSENT, ALIKE, BANDPASS, delay_waves, slow_courses
from bayescal.gains.feed import AMPLITUDE, ANY_SIZE, PHASE, FeedModes
from bayescal.smoothing import linear
from bayescal.smoothing.absolute import DELAYS
from bayescal.smoothing.common import Measured
from bayescal.smoothing.noise import LEAST_VARIANCE
from bayescal.smoothing.rows import alike, any_of, blurred, mean_of, quantile_of, variance_of
from bayescal.smoothing.terms import Family, Role

# A receiver gives at most a third of the system temperature. If receivers differ by 10% in level
# and by a few percent in ripple, half the logarithm of an autocorrelation differs by this much.
_RECEIVER_LEVEL, _RECEIVER_RIPPLE = 0.02, 0.003
# The stiffness of that level. A receiver that is much hotter can still be told from its gain.
_RARELY_HOT = 16.0
# An antenna's own beam shifts its gain alike in all channels, by about this many times the RMS of
# the slowest ripples that it causes. HERA's data and simulations of it give 1.5 to 3.
_LEVEL_ERROR = 2.0
# In both, those ripples grow as 1/τ from 170 ns down to about 35 ns.
_STEEP_FROM, _STEEP_TO = 170e-9, 35e-9
# A solver cannot see the errors that look like gains. In simulations they double the stated ones.
_UNDERSTATED = 3.0
# The time in s that a source takes to cross HERA's beam. In it, the sky's errors change wholly.
_CROSSING = 2700.0
# The stiffness of the fast ripples that only an autocorrelation has. Each has one cause and one
# delay, so its neighbours say little about it.
_NARROW = 0.5
# The envelope of the errors is their roughness within this share of the band, and is averaged over
# this share divided by the number of feeds.
_ROUGH, _AVERAGED = 1 / 24, 1 / 2


@attrs.frozen(kw_only=True, eq=False)
class SpectrumErrors:
    """The modes that every spectrum has, whatever the gain model.

    Attributes:
        freqs: In Hz.
        seconds: The span of the observation.
        wedge: The longest delay in s at which the sky puts errors into the gains.
        stated: The spectrum of those errors, as `AbsoluteError.densities`, if the solver gives it.
        feeds: The number of feeds.
    """

    freqs: Real
    seconds: float
    wedge: float
    stated: Real | None
    feeds: int

    @cached_property
    def _waves(self) -> tuple[Complex, Real, Integer]:
        return delay_waves(self.freqs, np.inf)

    @cached_property
    def harmonics(self) -> Real:
        """Those of the waves in delay, as a `Design` has them."""
        values, delays, _ = self._waves
        return linear.harmonics_of(values[:, delays >= 0])

    def families(self, measured: Measured, changes: Complex, *, common: bool) -> list[Family]:
        """Return the errors, and the level, phase and delay that every gain has.

        Args:
            measured: The spectra that are to be fitted.
            changes: Shape (feed, frequency): as `Stretches` has them.
            common: Whether this is the part that all feeds share.
        """
        broad = shapes.orthonormal(shapes.polynomials(self.freqs, 2))
        level = FeedModes(shapes=broad[:, :1], std=1.0, parts=AMPLITUDE)
        waves = FeedModes(shapes=np.empty((0, 0)), std=3e-3, limits=ANY_SIZE, stiffness=ALIKE)
        values, delays, ranges = self._waves

        def chosen(marked: np.ndarray, **changed: object) -> FeedModes:
            picked = {
                "shapes": values[:, marked],
                "ranges": ranges[marked],
                "delays": delays[marked],
            }
            return attrs.evolve(waves, **picked | changed)  # type: ignore[arg-type]

        sky = chosen(np.abs(delays) < self.wedge)
        autos = measured.seen[:, linear.AUTO].any()
        if autos:
            power, total = np.nanmedian(first_sky_powers(measured), axis=0).tolist()
            # Large waves can cancel to mimic noise. None may have more power than all the data.
            limits = ANY_SIZE[0], np.sqrt(total)
            sizes = _steepness(delays[np.abs(delays) < self.wedge])
            sky = attrs.evolve(sky, std=sizes * np.sqrt(power / (sizes @ sizes)), limits=limits)
        if autos or self.stated is None:
            sky = _with_level(sky if autos else self._cautious(sky, changes), _envelope(measured))
        else:
            sky = self._as_stated(chosen(np.abs(delays) <= DELAYS[-1]), self.feeds if common else 1)
        families = [(Role.SKY, sky)]
        if common:
            families += [(Role.GAIN, level)]
        else:
            families += [
                (Role.GAIN, attrs.evolve(level, limits=ANY_SIZE, stiffness=ALIKE)),
                (Role.GAIN, FeedModes(shapes=broad[:, :2], std=np.pi, parts=PHASE)),
            ]
        if not autos:
            return families
        slow = (delays >= 0) & (delays < BANDPASS)
        receiver = [chosen(delays >= BANDPASS, std=ABSENT, stiffness=_NARROW, sparse=True)]
        if common:
            # The sky's spectrum is in every autocorrelation, and may have any broad shape.
            receiver += [chosen(slow, std=0.01), attrs.evolve(level, shapes=broad)]
        else:
            receiver += [
                chosen(slow, std=_RECEIVER_RIPPLE / 2, limits=(ANY_SIZE[0], _RECEIVER_RIPPLE)),
                attrs.evolve(level, std=_RECEIVER_LEVEL, stiffness=_RARELY_HOT),
            ]
            further = attrs.evolve(waves, shapes=level.shapes, std=_level_excess(measured, power))
            if self.stated is not None:
                # The receivers' levels would hide it, so the solver's word is a floor.
                least = float(np.sqrt(self.stated[0] / 2).clip(*ANY_SIZE))
                further = attrs.evolve(further, limits=(least, ANY_SIZE[1]))
            families.append((Role.SKY, further))
        return families + [(Role.RECEIVER, modes) for modes in receiver]

    def _as_stated(self, sky: FeedModes, feeds: int) -> FeedModes:
        """Take the solver's word for the errors of a mean over some feeds, or up to thrice that."""
        assert sky.delays is not None
        assert self.stated is not None
        step = np.diff(sky.delays).min(initial=DELAYS[-1])
        variances = np.interp(np.abs(sky.delays), DELAYS[1:], self.stated[1:]) * step
        variances /= max(self.seconds / _CROSSING, 1)
        # An antenna's own beam shifts its level alike at all times.
        sizes = np.sqrt((variances + self.stated[0] * (sky.delays == 0)) / feeds / 2)
        return attrs.evolve(
            sky,
            shapes=sky.shapes * sizes,
            std=1.0,
            limits=(1.0, _UNDERSTATED),
            ranges=np.zeros(len(sizes), int),
            stiffness=np.inf,
        )

    def _cautious(self, sky: FeedModes, changes: Complex) -> FeedModes:
        """Without autocorrelations, all that may be an error from the sky is taken for one.

        Its size is measured beyond the bandpass, and carried inwards. It is bounded by how little
        the gains change in time.
        """
        assert sky.delays is not None
        outer = np.abs(sky.delays) >= BANDPASS
        if not outer.any():
            return attrs.evolve(sky, shapes=sky.shapes[:, :0])
        ranges = np.broadcast_to(sky.ranges, outer.shape)
        known = np.isfinite(changes)
        overlaps = np.where(known, changes, 0) @ sky.shapes[:, outer].conj()
        counts = known.sum(axis=1, keepdims=True)
        powers = (np.abs(overlaps) ** 2).sum(axis=0) / max((counts**2).sum(), 1) / 2
        largest = max(powers[ranges[outer] == each].mean() for each in np.unique(ranges[outer]))
        bound = np.sqrt(largest) * max(_CROSSING / self.seconds, 1) if known.any() else np.inf
        return attrs.evolve(
            sky,
            shapes=sky.shapes * _steepness(sky.delays),
            ranges=np.maximum(ranges, ranges[outer].min()),
            limits=(ANY_SIZE[0], float(np.clip(bound, *ANY_SIZE))),
            stiffness=np.inf,
        )


def _steepness(delays: Real) -> Real:
    """Return the usual size of the sky's errors at some delays, over that of the fast ones."""
    return _STEEP_FROM / np.abs(delays).clip(_STEEP_TO, _STEEP_FROM)


def _envelope(measured: Measured) -> Real:
    """Return how the size of the errors varies across the band, about 1.

    They are largest where the sky is faint, and where the solver has lost its way.
    """
    seen = measured.seen[:, : linear.AUTO].astype(float)
    values, (feeds, _, count) = measured.values[:, : linear.AUTO], seen.shape

    def mean(values: Real, weights: Real, share: float) -> Real:
        sums = blurred(np.array([values * weights, weights]), max(share * count, 1))
        return (sums[0] + 1e-6 * sums[0].mean()) / (sums[1] + 1e-6 * sums[1].mean())

    rest = values - mean(values, seen, _ROUGH)
    squares = (rest - mean(rest, seen, _ROUGH)) ** 2 * seen + LEAST_VARIANCE
    squares /= quantile_of(squares, seen > 0, empty=1)[..., None]
    counts = seen.sum(axis=(0, 1))
    powers = (squares * seen).sum(axis=(0, 1)) / np.maximum(counts, 1)
    sizes = np.sqrt(mean(powers, counts, max(_AVERAGED / feeds, _ROUGH / 2)))
    return sizes / np.median(sizes)


def first_sky_powers(measured: Measured) -> Real:
    """Return a first guess at the power of each feed's error from the sky; NaN without autos.

    Such an error is as large in phase as in amplitude, and the autocorrelation lacks it. The
    shape is (feed, 2): without the white noise, and with it.
    """
    (amplitude, phase, auto), seen = measured.values.swapaxes(0, 1), measured.seen
    both, phased = seen[:, linear.AMPLITUDE] & seen[:, linear.AUTO], any_of(seen[:, linear.PHASE])
    of_phase = np.where(phased, variance_of(phase, seen[:, linear.PHASE]), np.inf)
    powers = np.full((len(both), 2), np.nan)
    for feeds in alike(np.c_[both, phased]):
        if (channels := np.flatnonzero(both[feeds[0]])).size:
            # Without a phase this is the common part, whose autocorrelation has the sky's shape.
            trend = shapes.polynomials(channels * 1.0, 0 if phased[feeds[0]] else 2)
            gaps = (amplitude[feeds] - auto[feeds])[:, channels]
            rest = gaps - (trend @ np.linalg.lstsq(trend, gaps.T)[0]).T
            total = np.minimum(rest.var(axis=1), of_phase[feeds])
            white = robust_variance(curvatures(rest), 1) if len(channels) > 2 else 0
            # The white noise is known to about this share of itself.
            powers[feeds] = np.c_[np.maximum(total - white, total / np.sqrt(len(channels))), total]
    return powers + LEAST_VARIANCE


def _level_excess(measured: Measured, power: float) -> float:
    """Return a first guess at the RMS error of the feeds' levels, given that of their shapes.

    Where amplitudes and autocorrelations differ by more than receivers do, the sky is to blame.
    """
    values, seen = (
        measured.values,
        measured.seen[:, linear.AMPLITUDE] & measured.seen[:, linear.AUTO],
    )
    gaps = mean_of(values[:, linear.AMPLITUDE] - values[:, linear.AUTO], seen)[seen.any(axis=1)]
    spread = float(robust_variance(gaps - np.median(gaps)))
    return float(np.sqrt(max(spread - _RECEIVER_LEVEL**2, power / 4)))


def _with_level(sky: FeedModes, envelope: Real) -> FeedModes:
    """Give the sky's errors an envelope, and a level that is as large as their slowest ripples."""
    assert sky.delays is not None
    if not sky.shapes.size:
        return sky
    slowest = np.abs(sky.delays) <= _STEEP_TO
    level = _LEVEL_ERROR * np.linalg.norm(sky.shapes[:, slowest], axis=1)
    return attrs.evolve(
        sky,
        shapes=np.c_[sky.shapes * envelope[:, None], level],
        ranges=np.r_[sky.ranges, np.min(sky.ranges)],
        delays=np.r_[sky.delays, 0],
        std=np.r_[np.broadcast_to(sky.std, slowest.shape), np.max(sky.std)],
    )


def series_errors(seconds: Real, sky: Real | None, *, common: bool) -> list[Family]:
    """Return the modes that every series in time has, whatever the gain model.

    The first is the error from the sky. `sky` may fix the size of each of its modes.
    """
    courses = slow_courses(seconds)
    fixed = (
        courses if sky is None else attrs.evolve(courses, std=sky, limits=None, stiffness=np.inf)
    )
    offset = FeedModes(shapes=np.ones((len(seconds), 1)), std=1.0)
    # The sky's total power changes in every autocorrelation alike.
    receiver = attrs.evolve(courses, std=courses.std * (10 if common else 1 / 3), parts=AMPLITUDE)
    return [
        (Role.SKY, fixed),
        (Role.SKY, offset),
        (Role.RECEIVER, receiver),
        (Role.RECEIVER, attrs.evolve(offset, parts=AMPLITUDE)),
    ]
