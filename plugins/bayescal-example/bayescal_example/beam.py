"""A beam: subclass `Beam`, declare the parameters, and write `jones`."""

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.constants import speed_of_light
from scipy.special import jv

from bayescal import Beam, Directions, fields


@attrs.frozen(kw_only=True)
class TaperedBeam(Beam):
    """A dish whose illumination falls as a parabola from 1 at the centre to `edge` at the rim."""

    diameter: float = fields.quantity("m", default=14.0, within=(0.1, 1000))
    edge: float = fields.quantity(default=0.3, within=(0, 1))

    def jones(self, directions: Directions, frequency: float) -> NDArray[np.float64]:
        x = np.pi * self.diameter * frequency / speed_of_light * directions.sin_zenith_angle + 1e-9
        uniform, parabolic = 2 * jv(1, x) / x, 4 * jv(2, x) / x**2
        pattern = (self.edge * uniform + (1 - self.edge) * parabolic) * 2 / (1 + self.edge)
        return pattern * directions.crossed_dipoles

    def aperture(self, frequency: float) -> float:
        return self.diameter
