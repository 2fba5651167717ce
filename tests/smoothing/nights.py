"""Gains with errors from the sky, and their autocorrelations, made without the smoother's bases."""

import attrs
import numpy as np

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.formats.visibility_writing import to_uvdata
from tests.mocks import write_uvdata
from tests.raw_mocks import gain_ratios, noisy_gains, write_gains

PLAIN = bc.RawEffects(max_reflection=0)
CABLES = bc.RawEffects(
    max_reflection=0.02,
    reflection_delays=("700 ns", "1500 ns"),
    reflection_variation=0.2,
    weak_reflections=5e-4,
)


def ripples(freqs, antennas, rms, delays, seed):
    """Return sums of waves at random delays within a range in s, shape (frequency, antenna)."""
    rng = np.random.default_rng(seed)
    sizes = rng.normal(0, rms / np.sqrt(12), (6, 1, antennas, 2)) @ [1, 1j]
    turns = freqs[:, None] * rng.uniform(*delays, (6, 1, antennas))
    return (sizes * np.exp(2j * np.pi * turns)).sum(axis=0)


@attrs.frozen(kw_only=True, eq=False)
class Night:
    """Arrays have shape (time, frequency, antenna)."""

    axes: bc.Axes
    truth: np.ndarray
    gains: np.ndarray
    autos: np.ndarray

    @classmethod
    def of(cls, effects=CABLES, *, antennas=16, times=4, channels=128, sky=0.02, noise=0.005):
        axes, truth, gains = noisy_gains(
            effects, antennas=antennas, times=times, channels=channels, noise=noise
        )
        errors = ripples(axes.freqs, antennas, sky, (-250e-9, 250e-9), seed=2)
        power = (axes.freqs[:, None] / 150e6) ** -2.5 * np.linspace(1, 1.02, times)[:, None, None]
        radiometer = np.random.default_rng(3).normal(1, (122e3 * 20) ** -0.5, truth.shape)
        autos = np.abs(truth) ** 2 * power * radiometer
        return cls(axes=axes, truth=truth, gains=gains * np.exp(errors), autos=autos)

    def times(self, factors):
        """Change the instrument."""
        return attrs.evolve(
            self,
            truth=self.truth * factors,
            gains=self.gains * factors,
            autos=self.autos * np.abs(factors) ** 2,
        )

    def write(self, folder, *, in_jansky=False):
        """Return the paths of the gains and of the autocorrelations."""
        numbers = np.flatnonzero(self.autos.any(axis=(0, 1)))
        block = bc.Visibilities(
            antennas=bc.HexArray().antennas(),
            axes=self.axes,
            pol="ee",
            pairs=np.c_[numbers, numbers],
            data=self.autos[..., numbers].astype(complex),
            nsamples=np.ones(self.autos[..., numbers].shape),
        )
        with offline():
            uvdata = to_uvdata([block], block.antennas, in_jansky=in_jansky, history="")
        gains = write_gains(folder / "noisy.calh5", self.axes, self.gains)
        (folder / "autos.uvh5").unlink(missing_ok=True)
        return gains, write_uvdata(uvdata, folder / "autos.uvh5")

    def smoothed(self, folder, *, autos=True, **options):
        gains, data = self.write(folder)
        return bc.Smoother(**options).smooth(
            gains, folder / "out", autos=[data] * autos, overwrite=True
        )

    def ripple_error(self, gains, beyond=600e-9):
        """Return the RMS of the error in the mean gains, at long delays."""
        errors = np.nan_to_num(np.nanmean(gain_ratios(gains, self.truth), axis=0) - 1)
        taper = np.blackman(len(errors))[:, None]
        powers = np.abs(np.fft.fft(taper * (errors - errors.mean(axis=0)), axis=0)) ** 2
        far = np.abs(np.fft.fftfreq(len(errors), self.axes.widths[0])) > beyond
        return np.sqrt(powers[far].mean(axis=1).sum() / len(errors) / (taper**2).sum())


def errors_of(found, truth):
    """Return the RMS error, and that in units of the stated one."""
    errors = np.abs(gain_ratios(found.gains("ee"), truth) - 1) ** 2
    return np.sqrt(np.nanmean(errors)), np.sqrt(np.nanmean(errors / found.errors("ee") ** 2))
