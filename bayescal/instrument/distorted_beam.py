"""A beam that is wrong in the ways that real ones are."""

import attrs
import numpy as np
from scipy.special import expit

from bayescal import fields
from bayescal.core.data import Complex, Real
from bayescal.core.priors import Fittable
from bayescal.instrument.beams import AiryBeam, Beam, turned
from bayescal.instrument.coordinates import Directions


@attrs.frozen(kw_only=True)
class DistortedBeam(Beam):
    """Another beam, stretched, mispointed and with its sidelobes scaled.

    Attributes:
        base: The nominal beam.
        east_width: A factor on its width from east to west.
        north_width: A factor on its width from north to south.
        east_pointing: How far its peak is moved to the east.
        north_pointing: How far its peak is moved to the north.
        sidelobes: A factor on its power beyond the main lobe.
        main_lobe: The angle from the peak at which half of the sidelobes' change has set in.
    """

    base: Beam = fields.part(Beam, default=AiryBeam())
    east_width: Fittable = fields.quantity(default=1.0, within=(0.5, 2), fittable=True)
    north_width: Fittable = fields.quantity(default=1.0, within=(0.5, 2), fittable=True)
    east_pointing: Fittable = fields.quantity("rad", default=0.0, within=(-0.2, 0.2), fittable=True)
    north_pointing: Fittable = fields.quantity(
        "rad", default=0.0, within=(-0.2, 0.2), fittable=True
    )
    sidelobes: Fittable = fields.quantity(default=1.0, within=(0, 100), fittable=True)
    main_lobe: Fittable = fields.quantity(
        "rad", default="10 deg", within=(0.001, np.pi / 2), fittable=True
    )

    def _mapped(self, directions: Directions) -> tuple[Directions, Real]:
        """Return where to look up the base beam, and the factor on its power there."""
        stretch = directions.zenith_angle / np.maximum(directions.sin_zenith_angle, 1e-300)
        east = (stretch * directions.enu[0] - self.east_pointing) / self.east_width
        north = (stretch * directions.enu[1] - self.north_pointing) / self.north_width
        radius = np.maximum(np.sqrt(east**2 + north**2), 1e-300)
        angle = np.minimum(radius, np.pi / 2)
        shrink = np.sin(angle) / radius
        factor = 1 + (self.sidelobes - 1) * expit(8 * (radius / self.main_lobe - 1))
        inside = angle <= self.base.field_of_view / 2
        return Directions(np.array([shrink * east, shrink * north, np.cos(angle)])), factor * inside

    def jones(self, directions: Directions, frequency: float) -> Real | Complex:
        mapped, factor = self._mapped(directions)
        field = self.base.checked_jones(mapped, frequency).swapaxes(0, 1)
        # The field keeps its direction on the sky, though the azimuth vector under it has turned.
        return np.sqrt(factor) * turned(field, mapped.azimuth - directions.azimuth).swapaxes(0, 1)

    def power(self, directions: Directions, frequency: float, pol: str) -> Real | Complex:
        mapped, factor = self._mapped(directions)
        return factor * self.base.power(mapped, frequency, pol)

    def aperture(self, frequency: float) -> float:
        return self.base.aperture(frequency) / min(self.east_width, self.north_width)
