"""What every part of the sky must supply."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.cache import Cache
from bayescal.core.data import Axes, Complex, Real, Site, wavenumber
from bayescal.core.errors import InputError
from bayescal.core.priors import Prior
from bayescal.instrument.beams import Beam
from bayescal.sky.spectra import SpectralModel


@attrs.frozen(kw_only=True, eq=False)
class Observation:
    """Everything about a measurement except the sky.

    Attributes:
        site: Where.
        axes: When, and at which frequencies.
        baselines: Shape (baseline, 3): x_q − x_p, east, north and up in m.
        pol: Two feeds, such as "nn" or "en".
        beam: Of every antenna.
        averaged: Whether the data came redundantly averaged, so that the heights of `baselines`
            are those of arbitrary members of their groups.
        top_frequency: If `axes` is a part of a band, the band's highest frequency in Hz.
        cache: For work that other components and calibrations may need too.
    """

    site: Site
    axes: Axes
    baselines: Real
    pol: str
    beam: Beam
    averaged: bool = False
    top_frequency: float | None = None
    cache: Cache = attrs.field(factory=Cache)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of integrations, channels and baselines."""
        return (*self.axes.shape, len(self.baselines))

    @property
    def highest_frequency(self) -> float:
        """The frequency in Hz that sets the resolution."""
        return self.top_frequency or float(self.axes.freqs[-1])

    @property
    def reach(self) -> float:
        """The longest baseline plus the aperture, in m: the widest separation that is sampled."""
        frequency = self.highest_frequency
        aperture = self.cache.get(
            ("aperture", self.beam, frequency), lambda: self.beam.aperture(frequency)
        )
        return float(np.linalg.norm(self.baselines, axis=1).max()) + aperture

    @property
    def finest_multipole(self) -> float:
        """The highest multipole ℓ of the sky that the array responds to."""
        return wavenumber(self.highest_frequency) * self.reach

    @property
    def nside(self) -> int:
        """The coarsest HEALPix grid that the array does not alias."""
        return 2 ** int(np.ceil(np.log2(max(self.finest_multipole / 4, 32))))

    @property
    def sharp_edged(self) -> bool:
        """Whether the beam is cut within 45° of the zenith, where it may still be strong."""
        return self.beam.field_of_view <= np.pi / 2

    @property
    def key(self) -> tuple[object, ...]:
        """A cache key for everything but the absolute time."""
        return (self.site, self.beam, self.pol, self.axes.freqs, self.baselines, self.averaged)

    @property
    def full_key(self) -> tuple[object, ...]:
        """A cache key for everything."""
        return (*self.key, *attrs.astuple(self.axes))


class SkyComponent(ABC):
    """A part of the sky: known emission, fitted emission, or both."""

    @abstractmethod
    def visibilities(self, observation: Observation) -> Complex:
        """Return the known part of V = ∫ B I exp(+2πi ν b·ŝ/c) dΩ.

        It is in Jy with V_nn = I + Q, and has shape (time, frequency, baseline). NaN marks what
        the component cannot predict; those data are left out.
        """

    def sampling_error(self, observation: Observation) -> Real | float:
        """Return the likely error of `visibilities` in Jy, if they are interpolated."""
        return 0.0

    def fitted_terms(self) -> tuple["FittedSky", ...]:
        """Return the parts of this component that are unknown, and marginalised."""
        return ()


@attrs.frozen(kw_only=True)
class FittedSky(SkyComponent):
    """Unknown emission: a Gaussian random sky of zero mean.

    Attributes:
        rms: Its amplitude at the spectrum's reference frequency, or a prior on that.
        spectrum: How its brightness temperature varies with frequency.
        smooth_in_time: True promises that the covariance varies no faster than the fringes do, so
            that it may be interpolated in time.
        stationary: True promises that it depends on time differences only, so that blocks of
            one night may share it.
    """

    smooth_in_time: ClassVar[bool] = False
    stationary: ClassVar[bool] = False

    rms: float | Prior = fields.quantity(within=(1e-12, 1e12), fittable=True)
    spectrum: SpectralModel = fields.part(SpectralModel)

    @abstractmethod
    def covariance(self, observation: Observation) -> Real:
        """Return the covariance of the visibilities in Jy², for `rms` = 1 and a flat spectrum.

        A flat spectrum has the same brightness temperature at all frequencies. Rows and columns
        run over (real or imaginary part, time, frequency, baseline), flattened.
        """

    def sky_map(self, observation: Observation, pull: Complex, nside: int) -> Real | None:
        """Return the covariance of the sky with Re Σ pull* V, or None if there is no such map.

        It is taken for `rms` = 1 and a flat spectrum, in K, on a RING-ordered HEALPix grid in
        ICRS. `pull`, the weighted residual C⁻¹r of the fit, has the observation's shape.
        """
        return None

    def visibilities(self, observation: Observation) -> Complex:
        return np.zeros(observation.shape, dtype=complex)

    def fitted_terms(self) -> tuple["FittedSky", ...]:
        return (self,)


def known_visibilities(components: tuple[SkyComponent, ...], observation: Observation) -> Complex:
    """Sum the known parts of components, each checked and cached."""

    def predict(component: SkyComponent) -> Complex:
        values = np.asarray(component.visibilities(observation), dtype=complex)
        if values.shape != observation.shape:
            raise InputError(
                f"{type(component).__name__}.visibilities gave shape {values.shape}; expected "
                f"(time, frequency, baseline) = {observation.shape}."
            )
        return values

    total = np.zeros(observation.shape, dtype=complex)
    for component in components:
        key = ("known", component, *observation.full_key)
        total += observation.cache.get(key, partial(predict, component))
    return total
