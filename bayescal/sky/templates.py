"""Emission whose shape is known but for a few numbers."""

from abc import abstractmethod

import attrs
import numpy as np
from numpy.polynomial import legendre

from bayescal import fields
from bayescal.core.data import Complex
from bayescal.core.errors import InputError
from bayescal.core.priors import LogNormal, Prior
from bayescal.formats.limits import MOST_DEGREE
from bayescal.sky.base import SkyComponent, Templates, known_visibilities
from bayescal.sky.known.sources import PointSource
from bayescal.sky.observation import Observation

# Templates are held for every datum of a block. This many complex values take 1.6 GB.
_MOST_VALUES = 1e8


class TemplateSky(SkyComponent):
    """Any known visibilities, plus a few templates whose coefficients are marginalised exactly."""

    @abstractmethod
    def templates(self, observation: Observation) -> Templates:
        """Return the templates with their prior."""

    def has_templates(self) -> bool:
        return True

    def checked_templates(self, observation: Observation) -> Templates:
        """Return `templates` in the observation's shape, having checked that they fit it."""
        found = self.templates(observation)
        *given, count = found.shapes.shape
        if any(size not in (1, full) for size, full in zip(given, observation.shape, strict=True)):
            raise InputError(
                f"{type(self).__name__}.templates gave shape {found.shapes.shape}; expected "
                f"(time, frequency, baseline) = {observation.shape}, and then the templates."
            )
        if count * np.prod(observation.shape, dtype=float) > _MOST_VALUES:
            raise InputError(
                f"The {count} templates of {type(self).__name__} are too many for this block. "
                "Lower --max-baseline or --block-minutes."
            )
        return attrs.evolve(
            found, shapes=np.broadcast_to(found.shapes, (*observation.shape, count))
        )

    def visibilities(self, observation: Observation) -> Complex:
        return np.zeros(observation.shape, dtype=complex)

    def has_known_part(self) -> bool:
        return type(self).visibilities is not TemplateSky.visibilities


@attrs.frozen(kw_only=True)
class BrightSource(TemplateSky):
    """A source of uncertain flux and spectrum: S = flux x^index (1 + c₀ + c₁ ln x), x = ν/ν₀.

    Attributes:
        frequency: ν₀.
        flux_error: The standard deviation of c₀.
        index_error: The standard deviation of c₁.
        modelled: Whether other components, such as model files, hold the source already.
    """

    ra: float = fields.quantity("rad", within=(-2 * np.pi, 2 * np.pi))
    dec: float = fields.quantity("rad", within=(-np.pi / 2, np.pi / 2))
    flux: float = fields.quantity("Jy")
    index: float = fields.quantity(default=-0.8, within=(-10, 10))
    frequency: float = fields.quantity("Hz", default=150e6, within=fields.FREQUENCY_RANGE)
    flux_error: float = fields.quantity(default=0.3, within=(1e-9, 100))
    index_error: float = fields.quantity(default=0.3, within=(1e-9, 100))
    modelled: bool = fields.flag(default=False)

    def _nominal(self, observation: Observation) -> Complex:
        names = ("ra", "dec", "flux", "index", "frequency")
        source = PointSource(**{name: getattr(self, name) for name in names})
        return known_visibilities((source,), observation)

    def visibilities(self, observation: Observation) -> Complex:
        return self._nominal(observation) * (not self.modelled)

    def templates(self, observation: Observation) -> Templates:
        logs = np.log(observation.axes.freqs / self.frequency)
        shapes = self._nominal(observation)[..., None] * np.c_[np.ones(len(logs)), logs][:, None]
        return Templates(shapes=shapes, std=np.array([self.flux_error, self.index_error]))


@attrs.frozen(kw_only=True)
class Crosstalk(TemplateSky):
    """A complex offset on each baseline group that is constant in time.

    Attributes:
        std: Of its real and imaginary parts, or a prior on that.
        degree: Of the polynomial that it may be in frequency.
        groups: Only this many of the shortest groups have crosstalk.
    """

    std: float | Prior = fields.quantity(
        "Jy", default=LogNormal(median=1.0, sigma=1.0), within=(1e-12, 1e12), fittable=True
    )
    degree: int = fields.integer(default=0, maximum=MOST_DEGREE)
    groups: int = fields.integer(default=30, minimum=1)

    def templates(self, observation: Observation) -> Templates:
        freqs, lengths = observation.axes.freqs, np.hypot(*observation.baselines[:, :2].T)
        x = (2 * freqs - freqs[0] - freqs[-1]) / max(np.ptp(freqs), 1.0)
        chosen = np.eye(len(lengths))[:, np.argsort(lengths, kind="stable")[: self.groups]]
        shapes = np.einsum("fk,bg,p->fbgkp", legendre.legvander(x, self.degree), chosen, [1, 1j])
        return Templates(shapes=shapes.reshape(1, len(freqs), len(lengths), -1), std=self.std)
