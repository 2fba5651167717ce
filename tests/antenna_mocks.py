"""Data for the sky solver, made here from the measurement equation and none of bayescal's code."""

import attrs
import numpy as np

import bayescal as bc
from bayescal.core.data import Antennas, Axes, Site

LIGHT, LATITUDE = 299792458.0, -0.5


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


@attrs.frozen(eq=False)
class Sources(bc.SkyComponent):
    """Point sources that drift overhead. Each has an hour angle and a declination."""

    places: np.ndarray
    fluxes: np.ndarray

    @classmethod
    def random(cls, rng, count, flux):
        return cls(rng.normal([0, LATITUDE], 0.2, (count, 2)), flux * rng.uniform(0.5, 1.5, count))

    def on(self, baselines, axes):
        hour, dec = self.places[:, 0] + 7.292115e-5 * axes.seconds[:, None], self.places[:, 1]
        meridian, pole = np.cos(dec) * np.cos(hour), np.sin(dec)
        north = pole * np.cos(LATITUDE) - meridian * np.sin(LATITUDE)
        paths = baselines[:, :2] @ np.stack([-np.cos(dec) * np.sin(hour), north], axis=1)
        waves = 2j * np.pi * axes.freqs[:, None, None] / LIGHT
        return np.array([np.exp(waves * each) @ self.fluxes for each in paths])

    def visibilities(self, observation):
        return self.on(observation.baselines, observation.axes)


@attrs.frozen(eq=False)
class StatedNoise(bc.Noise):
    variances: np.ndarray

    def variance(self, visibilities):
        return self.variances


@attrs.frozen(eq=False)
class Case:
    """`gains` has shape (time or 1, frequency, antenna), and `variances` are of each real part."""

    visibilities: bc.Visibilities
    known: Sources
    gains: np.ndarray
    variances: np.ndarray

    def calibrator(self, *fitted, **options):
        options = {"solver": bc.SkySolver(), "noise": StatedNoise(self.variances)} | options
        return bc.Calibrator(sky=[self.known, *fitted], **options)

    def solve(self, **options):
        return self.calibrator(bc.AutomaticSky(), **options).calibrate(self.visibilities)

    def changed(self, **arrays):
        return attrs.evolve(self, visibilities=attrs.evolve(self.visibilities, **arrays))

    def errors(self, gains):
        """Return those of ln g, less the phase that all antennas share."""
        ratios = gains / self.gains
        return np.log(ratios * np.exp(-1j * np.angle(np.nansum(ratios, axis=-1, keepdims=True))))

    def rms(self, solution):
        return np.sqrt(np.nanmean(np.abs(self.errors(solution.antenna_gains())) ** 2))

    def pull(self, solution):
        errors = self.errors(solution.antenna_gains())
        return np.sqrt(np.nanmean(np.abs(errors) ** 2 / solution.gain_errors**2))


def grid(side, spacing=14.0):
    return spacing * np.indices((side, side)).reshape(2, -1).T


def observe(seed, places=12, times=4, channels=24, missing=0.3, noise=0.3, logs=None, extra=0):
    """Simulate an array: some random `places`, or the given ones.

    The gains have levels, signs and delays of up to 500 ns, and `logs(rng, axes, count)` adds to
    their logarithm. `missing` is the RMS of the missing sky over the known one's, which is 10 Jy.
    `noise` is the complex RMS in Jy, and `extra` any other sky.
    """
    rng = np.random.default_rng(seed)
    places = rng.uniform(-40, 40, (places, 2)) if np.ndim(places) == 0 else places
    count, seconds = len(places), 30.0 * np.arange(times)
    axes = Axes(
        times=2459000.3 + seconds / 86400,
        lsts=1 + 7.292115e-5 * seconds,
        durations=np.full(times, 30.0),
        freqs=150e6 + 4e5 * np.arange(channels),
        widths=np.full(channels, 4e5),
    )
    antennas = Antennas(
        site=Site(latitude=LATITUDE, longitude=0.4, height=1000.0),
        numbers=3 * np.arange(count) + 1,
        positions=np.c_[places, np.zeros(count)],
        diameter=4.0,
    )
    p, q = np.triu_indices(count, 1)
    baselines, known = antennas.positions[q] - antennas.positions[p], Sources.random(rng, 25, 2.0)
    sky = known.on(baselines, axes) + Sources.random(rng, 100, missing).on(baselines, axes) + extra
    phases = 2 * np.pi * np.outer(axes.freqs, rng.uniform(-5e-7, 5e-7, count))
    gains = rng.lognormal(-3, 0.3, count) * rng.choice([-1, 1], count) * np.exp(1j * phases)[None]
    levels = np.abs(gains[..., p] * gains[..., q])
    gains = gains * np.exp(logs(rng, axes, count) if logs else 0)
    data = gains[..., p] * gains[..., q].conj() * sky
    data = data + noise * levels * complex_normal(rng, *data.shape)
    visibilities = bc.Visibilities(
        antennas=antennas,
        axes=axes,
        pol="nn",
        pairs=antennas.numbers[np.c_[p, q]],
        data=data,
        nsamples=np.ones(data.shape),
    )
    return Case(visibilities, known, gains, (noise * levels) ** 2 / 2)


def reflections(size, delay=600e-9):
    """Each antenna has a reflection of its own strength and phase."""

    def logs(rng, axes, count):
        waves = np.exp(2j * np.pi * axes.freqs * delay)[None, :, None]
        return size * complex_normal(rng, count) * waves

    return logs


def drifts(size):
    """Each antenna's amplitude and phase change steadily, at a rate of its own."""

    def logs(rng, axes, count):
        return (
            size * complex_normal(rng, count) * np.linspace(-1, 1, len(axes.times))[:, None, None]
        )

    return logs
