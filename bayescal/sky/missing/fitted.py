"""Priors on the missing sky."""

from abc import abstractmethod
from typing import ClassVar

import attrs
import numpy as np
from scipy.special import eval_legendre

from bayescal import fields
from bayescal.core.data import Complex, Real, jansky_per_kelvin
from bayescal.core.errors import InputError
from bayescal.core.priors import LogNormal, Prior
from bayescal.instrument import coordinates
from bayescal.sky.base import FittedSky
from bayescal.sky.harmonics import Response
from bayescal.sky.missing.pixels import PixelResponse
from bayescal.sky.observation import Observation
from bayescal.sky.spectra import PowerLaw, SpectralModel

FIELD_RADIUS = np.radians(20)
"""The RMS of diffuse emission is quoted within a field of this radius, which is the paper's."""
FIELD_MULTIPOLE = 191
"""The RMS of diffuse emission counts multipoles up to this, a resolution of one degree."""


def power_law_multipoles(limit: int, slope: float) -> Real:
    """Return C_ℓ ∝ ℓ^slope without a monopole, scaled to an expected RMS of 1 within a field."""
    ell = np.arange(1, max(limit, FIELD_MULTIPOLE) + 1)
    edge = np.cos(FIELD_RADIUS)
    field_mean = (
        (eval_legendre(ell - 1, edge) - eval_legendre(ell + 1, edge)) / (2 * ell + 1) / (1 - edge)
    )
    shares = (2 * ell + 1) / (4 * np.pi) * ell**slope * (1 - field_mean**2)
    return np.r_[0, ell[:limit] ** slope / shares[:FIELD_MULTIPOLE].sum()]


@attrs.frozen(kw_only=True)
class IsotropicSky(FittedSky):
    """Unknown emission that is statistically the same in every direction, out to the horizon."""

    smooth_in_time: ClassVar[bool] = True
    stationary: ClassVar[bool] = True

    @abstractmethod
    def angular_power(self, limit: int) -> Real:
        """Return C_ℓ for ℓ from 0 to `limit`, in K² sr, for `rms` = 1."""

    def _on_pixels(self, observation: Observation) -> tuple[PixelResponse, Real]:
        """A sharp edge has no band limit, so the sky is summed over pixels as known maps are."""
        response = PixelResponse.of(observation, observation.nside, np.pi)
        return response, response.correlation(self.angular_power(3 * observation.nside - 1))

    def covariance(self, observation: Observation) -> Real:
        if observation.sharp_edged:
            pixels, correlation = self._on_pixels(observation)
            return pixels.matrix @ correlation @ pixels.matrix.T
        response = Response.of(observation)
        result = response.covariance(
            self.angular_power(len(response.orders) - 1), observation.axes.lsts
        )
        to_jansky = np.broadcast_to(
            jansky_per_kelvin(observation.axes.freqs)[:, None], (2, *observation.shape)
        ).ravel()
        result *= to_jansky
        result *= to_jansky[:, None]
        return result

    def sky_map(self, observation: Observation, pull: Complex, nside: int) -> Real:
        import healpy

        if observation.sharp_edged:
            pixels, correlation = self._on_pixels(observation)
            return pixels.to_map(correlation @ pixels.back_project(pull), nside)
        response, axes = Response.of(observation), observation.axes
        limit = len(response.orders) - 1
        weighted_residual = (pull * jansky_per_kelvin(axes.freqs)[:, None]).reshape(len(pull), -1)
        coefficients = response.back_project(
            self.angular_power(limit), axes.lsts, weighted_residual
        )
        healpy.rotate_alm(
            coefficients, matrix=coordinates.precession(axes.times.mean()).T, lmax=limit
        )
        return healpy.alm2map(coefficients, nside, lmax=limit)


@attrs.frozen(kw_only=True)
class FittedDiffuse(IsotropicSky):
    """Missing diffuse emission with C_ℓ ∝ ℓ^angular_slope.

    Attributes:
        rms: Its RMS about the mean within a field 40° across, at a resolution of 1°.
    """

    rms: float | Prior = fields.quantity(
        "K", default=LogNormal(median=25.0, sigma=1.5), within=(1e-9, 1e9), fittable=True
    )
    spectrum: SpectralModel = fields.part(SpectralModel, default=PowerLaw(-2.6, index_scatter=0.02))
    angular_slope: float = fields.quantity(default=-2.5, within=(-6, 2))

    def angular_power(self, limit: int) -> Real:
        return power_law_multipoles(limit, self.angular_slope)


@attrs.frozen(kw_only=True)
class FittedSources(IsotropicSky):
    """Missing faint sources: a constant C_ℓ, and a monopole.

    Attributes:
        rms: The root of Σ S² over the missing sources in one steradian. It is about 10 Jy for
            those from 60 to 100 mJy, and 50 Jy for all below 1 Jy.
        monopole: The expected Σ S over one steradian, in units of `rms`.
    """

    rms: float | Prior = fields.quantity(
        "Jy", default=LogNormal(median=20.0, sigma=1.5), within=(1e-9, 1e9), fittable=True
    )
    spectrum: SpectralModel = fields.part(SpectralModel, default=PowerLaw(-2.8, index_scatter=0.2))
    monopole: float = fields.quantity(default=200.0, within=(0, 1e5))

    def angular_power(self, limit: int) -> Real:
        power = np.r_[1 + 4 * np.pi * self.monopole**2, np.ones(limit)]
        return power / jansky_per_kelvin(self.spectrum.reference) ** 2


@attrs.frozen(kw_only=True)
class FittedPixels(FittedSky):
    """The paper's prior: independent HEALPix pixels near the zenith.

    Its error bars are too small, and a wrong `rms` biases the mean amplitude.

    Attributes:
        rms: The RMS brightness temperature of one pixel.
        nside: The HEALPix resolution of the grid, which is fixed in ICRS.
        radius: Pixels count in the integrations in which they are this close to the zenith.
    """

    rms: float | Prior = fields.quantity(
        "K", default=LogNormal(median=25.0, sigma=1.5), within=(1e-9, 1e9), fittable=True
    )
    spectrum: SpectralModel = fields.part(SpectralModel, default=PowerLaw(-2.6))
    nside: int = fields.integer(default=32, minimum=1)
    radius: float = fields.quantity("rad", default="20 deg", within=(0.01, np.pi / 2 + 1e-9))

    def __attrs_post_init__(self) -> None:
        if self.nside & (self.nside - 1) or self.nside > 256:
            raise InputError(f"nside must be a power of two up to 256, not {self.nside}.")

    def covariance(self, observation: Observation) -> Real:
        matrix = PixelResponse.of(observation, self.nside, 2 * self.radius).matrix
        return matrix @ matrix.T

    def sky_map(self, observation: Observation, pull: Complex, nside: int) -> Real:
        response = PixelResponse.of(observation, self.nside, 2 * self.radius)
        return response.to_map(response.back_project(pull), nside)


def isotropic_terms() -> tuple[FittedSky, ...]:
    """Return the prior for short baselines: diffuse emission and faint sources."""
    return FittedDiffuse(), FittedSources()
