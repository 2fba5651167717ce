"""Write a beam, check it, and let the evidence tell it from the default."""

import attrs
import numpy as np

import bayescal as bc
from bayescal import fields, testing


@attrs.frozen(kw_only=True)
class EllipticalBeam(bc.Beam):
    """A Gaussian whose widths east and north differ. They are the power's σ at 150 MHz."""

    # These fields take astropy quantities or text, and hold plain radians.
    east_width: float = fields.quantity("rad", default="3 deg", within=(0.01, 1))
    north_width: float = fields.quantity("rad", default="5 deg", within=(0.01, 1))

    def jones(self, directions, frequency):
        east, north, _ = directions.enu * frequency / 150e6
        pattern = np.exp(-((east / self.east_width) ** 2 + (north / self.north_width) ** 2) / 4)
        # The shape is (feed, field component, direction). Ideal feeds supply the first two axes.
        return pattern * directions.crossed_dipoles


testing.check_beam(EllipticalBeam())

# A subclass needs no registration to be used from Python.
known, missing = bc.SyntheticSources(min_flux=1), bc.SyntheticSources(min_flux=0.5, max_flux=1)
mock = bc.Simulation(
    sky=known, missing=missing, beam=EllipticalBeam(), channels=4, integrations=4
).run()
beams = {"elliptical": EllipticalBeam(), "airy": bc.AiryBeam()}
models = {
    name: bc.Calibrator(sky=[known, bc.FittedSources()], beam=beam) for name, beam in beams.items()
}
comparison = bc.compare(models, mock.visibilities)
print(comparison)
