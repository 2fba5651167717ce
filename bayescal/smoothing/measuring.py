"""From one feed's night to the few numbers that say anything about a smooth gain.

Each measurement is fitted as z(t, ν) = mean(ν) + Σ_k series_k(t) spectrum_k(ν), with series of zero
mean. The mean and the series are then independent, so that each can be smoothed by itself, and
nothing after this step grows with the product of integrations and channels.
"""

from itertools import pairwise

import attrs
import numpy as np
from scipy import ndimage

from bayescal.core.data import Boolean, Complex, Integer, Real, divide_or_zero
from bayescal.core.scatter import MEDIAN_SQUARE, robust_variance
from bayescal.reduction.relative.delays import Delays
from bayescal.reduction.relative.gauge import unit
from bayescal.smoothing.common import Measured
from bayescal.smoothing.noise import LEAST_VARIANCE, capped, local_mean
from bayescal.smoothing.series import jumps

# A smaller jump in time is left to the drift. Correlators step their levels by 0.25 dB or more.
_LEAST_JUMP = 0.005
# A single sample is dropped beyond this many σ: by chance, one in two million.
_OUTLYING = 5.0
# A phase is unwrapped about its means over these shares of the band.
_WIDE, _NARROW = 1 / 12, 1 / 48
# These give each channel's noise to 10%.
_TIMES_FOR_THE_NOISE = 64


def between_jumps(gains: Complex) -> list[slice]:
    """Cut the times of gains, (time, frequency), where their level, phase or delay jumps."""
    rows = np.flatnonzero(gains.any(axis=1))
    products = gains[rows[1:]] * gains[rows[:-1]].conj()
    sizes, seen = np.abs(gains[rows]), products != 0
    logs = np.diff(np.log(sizes, out=np.zeros_like(sizes), where=sizes > 0), axis=0)
    halves = [each.sum(axis=1) for each in np.array_split(products, 2, axis=1)]
    steps = np.c_[
        divide_or_zero((logs * seen).sum(axis=1), seen.sum(axis=1)),
        np.angle(halves[0] + halves[1]),
        np.angle(halves[1] * halves[0].conj()),
    ]
    edges = [0, *rows[1:][jumps(steps, _LEAST_JUMP)[0]].tolist(), len(gains)]
    return [slice(*pair) for pair in pairwise(edges)]


def rough_phase(gains: Complex, freqs: Real) -> tuple[Real, Real, Real]:
    """Return unwrapped phases whose sum is near that of some gains, shape (time, frequency).

    They are a course in time, a cable's delay and offset, and a smooth rest of the spectrum.
    """
    phasors = unit(gains)
    spectrum = phasors[np.count_nonzero(phasors, axis=1).argmax()]
    for _ in range(2):
        levels = unit(phasors @ spectrum.conj())
        spectrum = levels.conj() @ phasors
    times = np.flatnonzero(levels)
    course = np.interp(np.arange(len(gains)), times, np.unwrap(np.angle(levels[times])))
    spectrum = spectrum * np.exp(1j * course[times].mean())
    cable = Delays.fit(spectrum[None], freqs)
    line = 2 * np.pi * cable.delays[0] * freqs + cable.offsets[0]
    channels, spectrum = np.flatnonzero(spectrum), spectrum * np.exp(-1j * line)

    def smoothed(values: Complex, share: float) -> Real:
        return np.angle(ndimage.gaussian_filter1d(values, max(share * len(freqs), 1.0)))

    # Only the wide mean is unwrapped, so that a run of bad channels cannot slip a whole turn.
    rest = np.interp(
        np.arange(len(freqs)), channels, np.unwrap(smoothed(spectrum, _WIDE)[channels])
    )
    rest = (rest + smoothed(spectrum * np.exp(-1j * rest), _NARROW))[channels]
    rest -= 2 * np.pi * np.round(np.median(rest) / (2 * np.pi))
    return course - course[times].mean(), line, np.interp(np.arange(len(freqs)), channels, rest)


@attrs.frozen(kw_only=True, eq=False)
class Stretch:
    """One feed between two jumps. Each `Measured` holds this feed alone.

    Attributes:
        row: The feed's place among the antennas.
        times: Its integrations.
        cable: Shape (frequency,): the straight line that is taken out of its phase, in rad.
        spectrum: The mean over time.
        series: One for each of the spectra that may change, at all times of the night.
        change: Shape (frequency,): what is left of half the difference between the gain's later
            and earlier means. It is NaN where either is unknown.
    """

    row: int
    times: slice
    cable: Real
    spectrum: Measured
    series: list[Measured]
    change: Complex

    @classmethod
    def of(
        cls, row: int, times: slice, gains: Complex, autos: Real, freqs: Real, spectra: Real
    ) -> "Stretch":
        """Measure some times of a feed.

        Args:
            row: The feed's place among the antennas.
            times: The integrations to measure.
            gains: Shape (time, frequency), less the common phase. Zero means flagged.
            autos: The same shape, likewise.
            freqs: In Hz.
            spectra: Shape (frequency, spectrum). The first is a constant.
        """
        count, gains, autos = len(gains), gains[times], autos[times]
        seen = gains != 0
        course, cable, rest = rough_phase(gains, freqs)
        turned = gains * np.exp(-1j * (cable + rest)) * np.exp(-1j * course)[:, None]
        clean = seen & (autos > 0)
        parts = [
            _Separated.of(np.log(np.abs(np.where(seen, gains, 1))), seen, spectra),
            _Separated.of(np.angle(turned) + rest + course[:, None], seen, spectra),
            _Separated.of(np.log(np.where(clean, autos, 1), dtype=float) / 2, clean, spectra),
        ]

        def gathered(name: str) -> Real:
            return np.array([getattr(each, name) for each in parts])

        counts = gathered("counts")
        relative = np.divide(1, counts, out=np.full(counts.shape, np.inf), where=counts > 0)
        series, errors = (
            np.zeros((len(spectra.T), 3, count)),
            np.full((len(spectra.T), 3, count), np.inf),
        )
        series[..., times], errors[..., times] = (
            gathered(name).transpose(2, 0, 1) for name in ("series", "errors")
        )
        return cls(
            row=row,
            times=times,
            cable=cable,
            spectrum=Measured(
                values=gathered("mean")[None],
                relative=relative[None],
                floors=divide_or_zero(gathered("noise"), counts)[None],
            ),
            series=[
                Measured(values=a[None], relative=b[None], floors=np.nan_to_num(b, posinf=0)[None])
                for a, b in zip(series, errors, strict=True)
            ],
            change=parts[0].change + 1j * parts[1].change,
        )


@attrs.frozen(kw_only=True, eq=False)
class _Separated:
    """One measurement as its mean and its series.

    Attributes:
        mean: Shape (frequency,).
        counts: The same shape: the number of samples in it.
        noise: The same shape: the white variance of one. It is zero if there is only one time.
        series: Shape (time, spectrum).
        errors: The same shape: their variances, which are infinite where there is no datum.
        change: As `Stretch` has it.
    """

    mean: Real
    counts: Real
    noise: Real
    series: Real
    errors: Real
    change: Real

    @classmethod
    def of(cls, values: Real, seen: Boolean, spectra: Real) -> "_Separated":
        series = np.zeros((len(values), len(spectra.T)))
        noise: Real = np.zeros(values.shape[1])
        errors, weights = np.full(series.shape, np.inf), seen.astype(float)
        mean, residuals = _about_mean(values, weights)
        pairs = (spectra[:, :, None] * spectra[:, None]).reshape(len(spectra), -1)
        # Each step refits the series. The first three refine the noise, and two drop outliers.
        for step in range(4 if (seen.sum(axis=0) > 1).any() else 0):
            if step < 3:
                noise = _white_noise(residuals, weights)
            if step in (1, 2):
                weights = _without_outliers(residuals, seen, noise)
            precisions = weights / noise
            normal = (precisions @ pairs).reshape(len(values), len(spectra.T), -1)
            # Where the channels cannot tell the spectra apart, the first ones take precedence.
            inverse = np.linalg.inv(normal + np.diag(_ridge(normal, len(spectra.T))))
            series += (inverse @ ((precisions * residuals) @ spectra)[..., None])[..., 0]
            times = weights.any(axis=1)
            series[times] -= series[times].mean(axis=0)
            errors[times] = np.diagonal(inverse, axis1=1, axis2=2)[times]
            mean, residuals = _about_mean(values - series @ spectra.T, weights)
        middle = np.searchsorted(weights.sum(axis=1).cumsum(), weights.sum() / 2) + 1
        with np.errstate(invalid="ignore"):
            early, late = (
                (residuals * weights)[half].sum(axis=0) / weights[half].sum(axis=0)
                for half in (slice(middle), slice(middle, None))
            )
        return cls(
            mean=mean,
            counts=weights.sum(axis=0),
            noise=noise,
            series=series,
            errors=errors,
            change=(late - early) / 2,
        )


def _ridge(normal: Real, count: int) -> Real:
    return np.r_[1e-12, np.full(count - 1, 1e-6)] * normal[:, 0, 0].max()


def _about_mean(values: Real, weights: Real) -> tuple[Real, Real]:
    mean = divide_or_zero(np.einsum("tf,tf->f", weights, values), weights.sum(axis=0))
    return mean, values - mean


def _some_times(seen: Boolean) -> Integer:
    """Index enough times to measure the noise. A night has far more."""
    rows = np.flatnonzero(seen.any(axis=1))
    return rows[:: len(rows) // _TIMES_FOR_THE_NOISE + 1]


def _white_noise(residuals: Real, weights: Real) -> Real:
    """Return a sample's variance in each channel, from the differences between channels."""
    counts = weights.sum(axis=0)
    channels = np.flatnonzero(counts > 1)
    rows = _some_times(weights > 0)
    scaled = residuals[rows][:, channels] * np.sqrt(counts[channels] / (counts[channels] - 1))
    both = weights[rows][:, channels]
    if len(channels) > 1:
        scaled, both = np.diff(scaled) / np.sqrt(2), both[:, 1:] * both[:, :-1]
    squares = scaled**2 * both
    level = np.full(len(both.T), robust_variance(scaled[both > 0]) if both.any() else 0.0)
    for _ in range(3):
        level = level.clip(LEAST_VARIANCE)
        level *= local_mean(capped(squares / level).sum(axis=0)[None], both.sum(axis=0)[None])[0]
    return np.interp(np.arange(len(counts)), channels[: len(level)] + 0.5, level).clip(
        LEAST_VARIANCE
    )


def _without_outliers(residuals: Real, seen: Boolean, noise: Real) -> Real:
    """Drop the samples that stand out, in the channels that have enough to tell."""
    squares, rows = residuals**2 / noise, _some_times(seen)
    level = max(np.median(squares[rows][seen[rows]]) / MEDIAN_SQUARE, 1)
    kept = seen & (squares < _OUTLYING**2 * level)
    return np.where(2 * kept.sum(axis=0) > seen.sum(axis=0), kept, seen).astype(float)
