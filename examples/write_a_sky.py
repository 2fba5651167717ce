"""Write a known sky component and a fitted one."""

import attrs
import numpy as np

import bayescal as bc
from bayescal import fields, testing


@attrs.frozen(kw_only=True)
class Ring(bc.SourceSky):
    """Known emission: a supernova remnant as a ring of 36 points."""

    flux: float = fields.quantity("Jy", default=300.0)

    def sources(self, observation):
        around = np.radians(np.arange(0, 360, 10))
        ra, dec = np.radians([166 + np.cos(around), -29 + np.sin(around)])
        spectrum = self.flux / 36 * (observation.axes.freqs / 150e6) ** -0.5
        # The axes of the flux are Stokes parameter, frequency and source.
        return bc.Sources.at(ra, dec, np.outer(spectrum, np.ones(36))[None])


@attrs.frozen(kw_only=True)
class FittedBlobs(bc.IsotropicSky):
    """Fitted emission: blobs of about two degrees. Only C_ℓ is needed."""

    def angular_power(self, limit):
        width = np.radians(1)
        return 4 * np.pi * width**2 * np.exp(-((np.arange(limit + 1) * width) ** 2))


blobs = FittedBlobs(rms=bc.LogNormal(median=5, sigma=1.5), spectrum=bc.PowerLaw(-2.6))
testing.check_sky(Ring())
testing.check_sky(blobs)

mock = bc.Simulation(
    sky=Ring(), missing=bc.RandomField(fraction=0.1), amplitude=0.9, channels=4, integrations=4
).run()
solution = bc.Calibrator(sky=[Ring(), blobs]).calibrate(mock.visibilities)
print(solution)
