"""Primary beams, common to all antennas."""

from abc import ABC, abstractmethod
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import j1

from bayescal import fields
from bayescal.core.data import SPEED_OF_LIGHT, Complex, Number, Real, wavenumber
from bayescal.core.errors import InputError
from bayescal.core.priors import Fittable
from bayescal.instrument.coordinates import Directions, unit_vectors

FEEDS = {"e": 0, "n": 1, "x": 0, "y": 1}
"""The row of the Jones matrix for each feed. Feeds of unknown orientation count as x east."""


def feed_response(jones: Real | Complex, feed: str) -> Real | Complex:
    """Return one feed's row of a Jones matrix. Circular feeds see I + V (r) and I − V (l)."""
    if feed in FEEDS:
        return jones[FEEDS[feed]]
    return (jones[1] + {"r": -1j, "l": 1j}[feed] * jones[0]) / np.sqrt(2)


@attrs.frozen(kw_only=True)
class Beam(ABC):
    """The voltage response of an antenna.

    Attributes:
        field_of_view: The full angle about the zenith outside which the response is zero.
        labelled_feeds: Whether it tells east from north by labels, which may be swapped.
    """

    labelled_feeds: ClassVar[bool] = False

    field_of_view: float = fields.quantity("rad", default=np.pi, within=(0.01, np.pi + 1e-9))

    @abstractmethod
    def jones(self, directions: Directions, frequency: float) -> Real | Complex:
        """Return J in voltage = J · E, for directions above the horizon and a frequency in Hz.

        The shape is (feed, field component, direction). The feeds are east and north. The
        components lie along growing azimuth and growing zenith angle, as in
        `directions.crossed_dipoles`. A feed's power response Σ|J|² should peak near 1.
        """

    def checked_jones(self, directions: Directions, frequency: float) -> Real | Complex:
        """Return `jones`, having checked its shape and that it is finite."""
        jones: np.ndarray = np.asarray(self.jones(directions, frequency))
        if jones.shape != (2, 2, len(directions)):
            raise InputError(
                f"{type(self).__name__}.jones gave shape {jones.shape}; expected (feed, component, "
                f"direction) = {(2, 2, len(directions))}."
            )
        if not np.isfinite(jones.sum()):
            raise InputError(f"{type(self).__name__}.jones is not finite at {frequency:g} Hz.")
        return jones

    def power(self, directions: Directions, frequency: float, pol: str) -> Real | Complex:
        """Return a correlation's response to unpolarised emission, shape (direction,)."""
        jones = self.checked_jones(directions, frequency)
        first, second = feed_response(jones, pol[0]), feed_response(jones, pol[1])
        return first[0] * second[0].conj() + first[1] * second[1].conj()

    def aperture(self, frequency: float) -> float:
        """Return a length in m that bounds the beam's detail, as a dish's diameter does.

        It sets how finely the sky is sampled. This estimate is 2λ over the narrowest half-power
        width, which is enough for a Gaussian. Override it for a beam with finer structure.
        """
        angles = np.linspace(0, np.pi / 2, 900)
        widths = []
        for azimuth in np.arange(4) * np.pi / 2:
            cut = Directions(unit_vectors(np.full_like(angles, azimuth), np.pi / 2 - angles))
            power = np.abs(self.power(cut, frequency, "ee"))
            widths.append(2 * angles[1] * max(np.count_nonzero(power > power.max() / 2), 1))
        return 2 * SPEED_OF_LIGHT / frequency / min(widths)


@attrs.frozen(kw_only=True)
class _DishBeam(Beam):
    """A circular pattern on ideal crossed feeds."""

    diameter: Fittable = fields.quantity("m", default=14.0, within=(0.1, 1000), fittable=True)

    @abstractmethod
    def pattern(self, x: Real) -> Real:
        """Return the voltage pattern at x = π D sin(zenith angle) / λ."""

    def _voltage(self, directions: Directions, frequency: float) -> Real:
        return self.pattern(wavenumber(frequency) * self.diameter / 2 * directions.sin_zenith_angle)

    def jones(self, directions: Directions, frequency: float) -> Real:
        return self._voltage(directions, frequency) * directions.crossed_dipoles


@attrs.frozen(kw_only=True)
class AiryBeam(_DishBeam):
    """A uniformly lit dish on ideal crossed feeds: the voltage pattern is 2 J₁(x) / x."""

    def pattern(self, x: Real) -> Real:
        x = np.maximum(x, 1e-12)
        return 2 * j1(x) / x

    def aperture(self, frequency: float) -> float:
        return self.diameter


@attrs.frozen(kw_only=True)
class GaussianBeam(_DishBeam):
    """A Gaussian in sin(zenith angle) on ideal crossed feeds, as wide at half power as Airy's."""

    def pattern(self, x: Real) -> Real:
        airy_half_power = 1.61634
        return np.exp(-np.log(2) / 2 * (x / airy_half_power) ** 2)


def turned(field: NDArray[Number], azimuth: Real) -> NDArray[Number]:
    """Turn the two field components on the first axis by an angle on the last."""
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    return np.array([cos * field[0] + sin * field[1], cos * field[1] - sin * field[0]])
