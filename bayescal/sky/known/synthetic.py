"""Seeded random skies with the statistics of the real one. They need no download."""

from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np
from scipy.integrate import cumulative_trapezoid

from bayescal import fields
from bayescal.core.data import Integer, Real
from bayescal.instrument.coordinates import unit_vectors
from bayescal.sky.known.maps import DiffuseSky
from bayescal.sky.known.source_tables import PowerLawSources
from bayescal.sky.measurement import Sources, SourceSky
from bayescal.sky.missing.fitted import FIELD_MULTIPOLE, FIELD_RADIUS, power_law_multipoles
from bayescal.sky.observation import Observation

# Pixels of 0.9°, which hold the multipoles up to `FIELD_MULTIPOLE` = 3 × 64 − 1.
_FIELD_NSIDE = 64
# In Hz. Brightnesses are quoted at a middle channel of the paper's band, 160 to 169 MHz.
_PIVOT = 164e6
# log₁₀(S^2.5 dN/dS) as a polynomial in log₁₀ S at 154 MHz, per steradian (Franzen et al. 2019).
_COUNTS = np.polynomial.Polynomial([3.52, 0.307, -0.388, -0.0404, 0.0351, 0.006])
# Bins of 0.1 dex from 10 mJy to 79 Jy. Each has its own random stream, so that a cut in flux leaves
# the other sources as they are.
_FLUX_EDGES = np.logspace(-2, 1.9, 40)


def _gaussian_map(power: Real, seed: list[int], nside: int) -> Real:
    """Draw a map whose large scales do not depend on how many multipoles are drawn."""
    import healpy

    limit = len(power) - 1
    ell, m = healpy.Alm.getlm(limit)
    deviates = np.random.default_rng(seed).standard_normal((len(ell), 2))[ell * (ell + 1) // 2 + m]
    unit = np.where(m == 0, deviates[:, 0], deviates @ [1, 1j] / np.sqrt(2))
    return healpy.alm2map(unit * np.sqrt(power[ell]), nside, lmax=limit)


def _spectra(
    freqs: Real, index: float, scatter: float, seed: list[int], nside: int, pixels: Integer
) -> Real:
    """Draw power laws whose index is independent from one degree to the next."""
    import healpy

    indices = np.random.default_rng(seed).normal(index, scatter, 12 * _FIELD_NSIDE**2)
    coarse = healpy.vec2pix(_FIELD_NSIDE, *healpy.pix2vec(nside, pixels))
    return (freqs[:, None] / _PIVOT) ** indices[coarse]


@attrs.frozen(kw_only=True)
class SyntheticDiffuse(DiffuseSky):
    """A Gaussian sky with C_ℓ ∝ ℓ^−2.5. The defaults mimic GSM2016 in the paper's field.

    Attributes:
        mean: Over the sky, at 164 MHz.
        rms: The expected RMS within a field 40° across, at 164 MHz.
        index: The mean index of brightness temperature.
        index_scatter: Its standard deviation over the sky.
    """

    seed: int = fields.integer(default=0)
    mean: float = fields.quantity("K", default=189.0)
    rms: float = fields.quantity("K", default=39.0, within=(0, 1e6))
    index: float = fields.quantity(default=-2.6, within=(-10, 10))
    index_scatter: float = fields.quantity(default=0.02, within=(0, 2))

    def angular_power(self, frequency: float, limit: int) -> Real:
        return (self.rms * (frequency / _PIVOT) ** self.index) ** 2 * power_law_multipoles(
            limit, -2.5
        )

    def brightness(self, freqs: Real, nside: int, pixels: Integer) -> Real:
        values = _gaussian_map(self.angular_power(_PIVOT, 3 * nside - 1), [self.seed, 0], nside)[
            pixels
        ]
        spectra = _spectra(freqs, self.index, self.index_scatter, [self.seed, 1], nside, pixels)
        return ((self.mean + values) * spectra)[None]


@attrs.frozen(kw_only=True)
class RandomField(DiffuseSky):
    """The paper's random fields: Gaussian, with the angular spectrum of a known map.

    Attributes:
        template: The known map.
        stokes: "i" for an error in intensity, or "qu" for linear polarisation.
        fraction: For "i", the field's RMS over the template's. For "qu", the RMS polarised
            intensity over the template's mean. Both are taken at 164 MHz within 20° of `ra` and
            `dec`, and not over the whole sky, which the Galactic plane would dominate.
        index: The mean index of brightness temperature.
        index_scatter: Its standard deviation over the sky.
    """

    template: DiffuseSky = fields.part(DiffuseSky, default=SyntheticDiffuse())
    stokes: str = fields.choice("i", "qu", default="i")
    fraction: float = fields.quantity(default=0.5, within=(0, 100))
    seed: int = fields.integer(default=0)
    ra: float = fields.quantity("rad", default="165.05 deg", within=(-2 * np.pi, 2 * np.pi))
    dec: float = fields.quantity("rad", default="-30.61 deg", within=(-np.pi / 2, np.pi / 2))
    index: float = fields.quantity(default=-2.6, within=(-10, 10))
    index_scatter: float = fields.quantity(default=0.02, within=(0, 2))

    def _field(self, rotation: Real) -> Integer:
        import healpy

        centre = unit_vectors(np.array(self.ra), np.array(self.dec))
        return healpy.query_disc(_FIELD_NSIDE, centre @ rotation, FIELD_RADIUS)

    @cached_property
    def rms(self) -> float:
        """The RMS in K of each of its Stokes parameters within the field, at 164 MHz."""
        pixels = self._field(self.template.to_icrs())
        known = self.template.brightness(np.array([_PIVOT]), _FIELD_NSIDE, pixels)[0, 0]
        return self.fraction * float(
            known.std() if self.stokes == "i" else abs(known.mean()) / np.sqrt(2)
        )

    def brightness(self, freqs: Real, nside: int, pixels: Integer) -> Real:
        power = self.template.angular_power(_PIVOT, max(3 * nside - 1, FIELD_MULTIPOLE))
        power[0] = 0
        result = np.zeros((1 if self.stokes == "i" else 3, len(freqs), len(pixels)))
        for stokes in [0] if self.stokes == "i" else [1, 2]:
            seed = [self.seed, 2 + stokes]
            coarse = _gaussian_map(power[: FIELD_MULTIPOLE + 1], seed, _FIELD_NSIDE)
            scale = self.rms / coarse[self._field(np.eye(3))].std()
            spectra = _spectra(freqs, self.index, self.index_scatter, [*seed, 1], nside, pixels)
            result[stokes] = (
                scale * _gaussian_map(power[: 3 * nside], seed, nside)[pixels] * spectra
            )
        return result


@attrs.frozen(kw_only=True)
class SyntheticSources(SourceSky):
    """Unclustered sources with GLEAM's counts, and indices of −0.8 ± 0.2.

    One seed is one sky: cuts at different fluxes (at 154 MHz) select from the same sources.
    """

    seed: int = fields.integer(default=0)
    min_flux: float = fields.quantity("Jy", default=0.1, within=(0.01, 1e4))
    max_flux: float | None = fields.quantity("Jy", default=None, within=(0.01, np.inf))

    @cached_property
    def _catalogue(self) -> PowerLawSources:
        draws = [np.empty((4, 0))]
        for number, (low, high) in enumerate(pairwise(_FLUX_EDGES)):
            if high <= self.min_flux or low >= (self.max_flux or np.inf):
                continue
            rng, grid = np.random.default_rng([self.seed, 5, number]), np.geomspace(low, high, 32)
            counts = cumulative_trapezoid(
                10 ** _COUNTS(np.log10(grid)) / grid**2.5, grid, initial=0
            )
            size = rng.poisson(4 * np.pi * counts[-1])
            flux = np.interp(rng.uniform(0, counts[-1], size), counts, grid)
            ra, sin_dec = rng.uniform(0, 2 * np.pi, size), rng.uniform(-1, 1, size)
            draws.append(np.array([ra, np.arcsin(sin_dec), flux, rng.normal(-0.8, 0.2, size)]))
        ra, dec, flux, index = np.concatenate(draws, axis=1)
        return PowerLawSources(
            directions=unit_vectors(ra, dec),
            stokes=flux[None],
            index=index,
            reference=np.full(len(ra), 154e6),
        )

    def sources(self, observation: Observation) -> Sources:
        return self._catalogue.at(observation.axes.freqs, self.min_flux, self.max_flux)
