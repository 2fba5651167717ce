"""A known sky component: subclass `SourceSky`, and list the sources."""

import attrs
import numpy as np

from bayescal import Observation, Sources, SourceSky, fields


@attrs.frozen(kw_only=True)
class DoubleSource(SourceSky):
    """A radio galaxy as two equal lobes, east and west of its centre. It defaults to near Fornax A.

    Attributes:
        flux: Of both lobes together, at 154 MHz.
    """

    ra: float = fields.quantity("rad", default="50.67 deg", within=(0, 2 * np.pi))
    dec: float = fields.quantity("rad", default="-37.21 deg", within=(-1.5, 1.5))
    separation: float = fields.quantity("rad", default="33 arcmin", within=(0, 0.1))
    flux: float = fields.quantity("Jy", default=750.0)
    index: float = fields.quantity(default=-0.8)

    def sources(self, observation: Observation) -> Sources:
        offsets = np.array([-0.5, 0.5]) * self.separation / np.cos(self.dec)
        spectrum = self.flux * (observation.axes.freqs / 154e6) ** self.index
        # The axes are Stokes parameter (here I alone), frequency and source.
        flux = np.outer(spectrum, [0.5, 0.5])[None]
        return Sources.at(self.ra + offsets, np.full(2, self.dec), flux)
