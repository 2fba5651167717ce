"""Carry the gains' posterior into a delay power spectrum, and recover a 10 mK signal."""

import attrs
import healpy
import matplotlib.pyplot as plt
import numpy as np
from astropy import units as u
from scipy.signal.windows import blackmanharris

import bayescal as bc


class Signal(bc.SourceSky):
    """The paper's stand-in for the 21 cm signal: white noise of 10 mK in each pixel and channel."""

    def sources(self, observation):
        freqs, pixels = observation.axes.freqs, np.arange(12 * 32**2)
        to_jansky = (10 * u.mK).to_value("Jy/sr", u.brightness_temperature(freqs * u.Hz))
        noise = np.array(
            [np.random.default_rng(int(f)).standard_normal(len(pixels)) for f in freqs]
        )
        flux = noise * to_jansky[:, None] * healpy.nside2pixarea(32)
        return bc.Sources(directions=np.array(healpy.pix2vec(32, pixels)), flux=flux[None])


def delay_power(visibilities):
    """Cross-multiply neighbouring integrations, so that noise averages to zero, on 14.6 m."""
    spectra = np.fft.fft(visibilities[..., :3] * blackmanharris(CHANNELS)[:, None], axis=-2)
    power = (spectra[..., 1:, :, :] * spectra[..., :-1, :, :].conj()).real.mean(axis=(-3, -1))
    return (power[..., 1 : CHANNELS // 2] + power[..., : CHANNELS // 2 : -1]) / (2 * CHANNELS)


CHANNELS, WIDTH = 32, 1e6
# The catalogue is shallow: it has only the sources above 15 Jy.
simulation = bc.Simulation(
    sky=[bc.SyntheticDiffuse(), bc.SyntheticSources(min_flux=15)],
    missing=[bc.SyntheticSources(min_flux=0.5, max_flux=15), Signal()],
    gains=bc.FourierGains(),
    first_frequency=145e6,
    channels=CHANNELS,
    channel_width=WIDTH,
    integrations=4,
    max_baseline=250,
)
mock = simulation.run()
data = mock.visibilities

# Absolute calibration avoids the short baselines, where diffuse emission is hard to model.
lengths = np.linalg.norm(data.antennas.baselines(data.pairs), axis=1)
long_only = attrs.evolve(data, nsamples=data.nsamples * ((lengths == 0) | (lengths > 60)))
plain = bc.Calibrator(sky=mock.known_sky).calibrate(long_only)

# BayesCal uses the short ones. Free gains would absorb a part of the signal, so they are smooth.
smooth = bc.FourierGains(slope_std=0.01)
fitted = bc.Calibrator(sky=[mock.known_sky, bc.FittedSources()], gains=smooth)
solution = fitted.calibrate(data)

east, north, _ = solution.sky.baselines.T
phases = plain.tip[..., None] * east + plain.tilt[..., None] * north
plain_gains = plain.amplitude[..., None] * np.exp(-1j * phases)

seen = bc.Observation(
    site=mock.array.site,
    axes=solution.axes,
    baselines=solution.sky.baselines,
    pol="nn",
    beam=simulation.beam,
)
delays = np.fft.fftfreq(CHANNELS, WIDTH)[1 : CHANNELS // 2] * 1e9
signal, buried, recovered = map(
    delay_power,
    (Signal().visibilities(seen), solution.sky.data / plain_gains, solution.calibrated()),
)
# Each draw is the data under one plausible set of gains.
low, high = np.quantile(delay_power(solution.draw_calibrated(200)), [0.025, 0.975], axis=0)

figure, ax = plt.subplots(layout="constrained")
ax.semilogy(delays, signal, color="black", linestyle=":", label="10 mK signal")
ax.semilogy(delays, np.abs(buried), color="#D55E00", linestyle="--", label="absolute calibration")
ax.semilogy(delays, np.abs(recovered), color="#0072B2", label="BayesCal, with 95% due to the gains")
ax.fill_between(delays, np.abs(low), np.abs(high), color="#0072B2", alpha=0.3, linewidth=0)
ax.set(xlabel="Delay (ns)", ylabel="Power (Jy²)")
ax.legend()
figure.savefig("power_spectrum.png")

window = delays > 200
excess = {
    name: power[window].mean() / signal[window].mean()
    for name, power in (("absolute calibration", buried), ("BayesCal", recovered))
}
for name, ratio in excess.items():
    print(f"Power beyond 200 ns with {name}: {ratio:.1f} times the signal's")
spread = (high - low)[window].mean() / signal[window].mean()
print(f"The gains' 95% range moves the second by {spread:.0%} of the signal")
