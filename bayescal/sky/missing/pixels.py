"""The array's response to each HEALPix pixel near the zenith."""

import attrs
import numpy as np
from scipy.interpolate import CubicSpline

from bayescal.core.data import Complex, Integer, Real, jansky_per_kelvin, wavenumber
from bayescal.core.errors import InputError
from bayescal.instrument import coordinates
from bayescal.instrument.coordinates import Directions
from bayescal.sky.measurement import ever_visible
from bayescal.sky.observation import Observation

# The response takes 32 bytes for each pixel and datum, as a complex array and its real copy.
# Another 16 bytes for each pair of pixels allow for two square matrices.
_MOST_BYTES = 2e9


@attrs.frozen(kw_only=True, eq=False)
class PixelResponse:
    """Pixels fixed in ICRS, each counting in the integrations in which it is within the field.

    Attributes:
        nside: The HEALPix resolution of the grid.
        pixels: Shape (pixel,): their RING numbers.
        centres: Shape (3, pixel).
        matrix: Shape (2 × time × frequency × baseline, pixel): the real and then the imaginary
            parts of the visibilities, in Jy, of 1 K in each.
    """

    nside: int
    pixels: Integer
    centres: Real
    matrix: Real

    @classmethod
    def of(cls, observation: Observation, nside: int, field_of_view: float) -> "PixelResponse":
        """Evaluate beam × fringe within the narrower of `field_of_view` and the beam's own."""
        import healpy

        axes, width = observation.axes, min(observation.beam.field_of_view, field_of_view)
        centres = np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
        pixels = ever_visible(centres, observation, width)
        if 32 * len(pixels) * (np.prod(observation.shape) + len(pixels) / 2) > _MOST_BYTES:
            raise InputError(
                f"A fitted sky of {len(pixels)} pixels is too large for these data. Lower its "
                "nside or radius, the beam's field_of_view, --max-baseline or --block-minutes."
            )
        design = np.zeros((*observation.shape, len(pixels)), dtype=complex)
        for row, (time, lst) in enumerate(zip(axes.times, axes.lsts, strict=True)):
            rotation = coordinates.icrs_to_enu(time, lst, observation.site.latitude)
            enu = rotation @ coordinates.aberrate(centres[:, pixels], time)
            seen = enu[2] > np.cos(width / 2)
            directions = Directions(enu[:, seen])
            paths = observation.baselines @ directions.enu
            for column, frequency in enumerate(axes.freqs):
                power = observation.beam.power(directions, frequency, observation.pol)
                strength = jansky_per_kelvin(frequency) * healpy.nside2pixarea(nside) * power
                design[row, column][:, seen] = strength * np.exp(1j * wavenumber(frequency) * paths)
        matrix = np.array([design.real, design.imag]).reshape(-1, len(pixels))
        return cls(nside=nside, pixels=pixels, centres=centres[:, pixels], matrix=matrix)

    def correlation(self, power: Real) -> Real:
        """Return Σ (2ℓ + 1) C_ℓ P_ℓ(cos γ) / 4π between all pairs of pixels."""
        angles = np.arccos(np.clip(self.centres.T @ self.centres, -1, 1))
        grid = np.linspace(0, angles.max() + 1e-3, 20_000)
        weights = (2 * np.arange(len(power)) + 1) * power / (4 * np.pi)
        return CubicSpline(grid, np.polynomial.legendre.legval(np.cos(grid), weights))(angles)

    def back_project(self, weighted_residual: Complex) -> Real:
        """Return the gradient of Re Σ weighted_residual* V with respect to the pixels."""
        return np.array([weighted_residual.real, weighted_residual.imag]).ravel() @ self.matrix

    def to_map(self, values: Real, nside: int) -> Real:
        """Put one value for each pixel on a whole-sky map, which is zero elsewhere."""
        import healpy

        whole = np.zeros(12 * self.nside**2)
        whole[self.pixels] = values
        return healpy.ud_grade(whole, nside)
