"""Known diffuse emission on HEALPix grids."""

import logging
from abc import abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Integer, Real, jansky_per_kelvin
from bayescal.core.errors import InputError
from bayescal.formats import sky_files
from bayescal.formats.limits import MOST_NSIDE
from bayescal.formats.reading import container_of, reading
from bayescal.sky.measurement import Sources, SourceSky, ever_visible
from bayescal.sky.observation import Observation
from bayescal.sky.spectra import PowerLaw, SpectralModel

if TYPE_CHECKING:
    from pygdsm.gsm16 import GlobalSkyModel16
    from pyradiosky import SkyModel
else:
    # attrs lists cached properties among the type hints, which the configuration evaluates.
    GlobalSkyModel16 = SkyModel = object

_LOG = logging.getLogger("bayescal")


class DiffuseSky(SourceSky):
    """Known emission given as maps, summed over pixels that are fine enough not to alias."""

    @abstractmethod
    def brightness(self, freqs: Real, nside: int, pixels: Integer) -> Real:
        """Return K at RING pixels, shape (Stokes parameter, frequency, pixel). `freqs` is in Hz."""

    def to_icrs(self) -> Real:
        """Return the rotation from the frame of the maps to ICRS."""
        return np.eye(3)

    def resolution(self, needed: int) -> int:
        """Return the nside at which to sum, given the least that the baselines need."""
        return needed

    def angular_power(self, frequency: float, limit: int) -> Real:
        """Return C_ℓ of Stokes I for ℓ from 0 to `limit`, in K² sr."""
        import healpy

        nside = self.resolution(64)
        values = self.brightness(np.array([frequency]), nside, np.arange(12 * nside**2))[0, 0]
        power = healpy.anafast(values - values.mean())
        return np.r_[power, np.zeros(max(limit + 1 - len(power), 0))][: limit + 1]

    def sources(self, observation: Observation) -> Sources:
        import healpy

        nside, freqs, rotation = (
            self.resolution(observation.nside),
            observation.axes.freqs,
            self.to_icrs(),
        )
        if nside > MOST_NSIDE:
            raise InputError(
                f"These baselines need a map of nside {nside}, over the limit of {MOST_NSIDE}. "
                "Lower max_baseline, or leave out the diffuse sky."
            )
        centres = rotation @ np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))
        pixels = ever_visible(centres, observation, observation.beam.field_of_view)
        to_jansky = jansky_per_kelvin(freqs)[:, None] * healpy.nside2pixarea(nside)
        flux = self.brightness(freqs, nside, pixels) * to_jansky
        return Sources(directions=centres[:, pixels], flux=flux, pole=rotation[:, 2])


def regrid(maps: Real, nside: int, pixels: Integer) -> Real:
    """Take RING maps of shape (..., pixel) to some pixels of another grid.

    A finer grid is filled from spherical harmonics: repeating the coarse pixels would add edges
    that long baselines see.
    """
    import healpy

    def one(values: Real) -> Real:
        if len(values) >= 12 * nside**2:
            return healpy.ud_grade(values, nside)[pixels]
        mean = values.mean()
        return mean + healpy.alm2map(healpy.map2alm(values - mean), nside)[pixels]

    if maps.shape[-1] == 12 * nside**2:
        return maps[..., pixels]
    return np.apply_along_axis(one, -1, maps)


def _working_resolution(native: int, needed: int) -> int:
    """Keep a map's own grid unless it is too coarse, or far finer than the baselines can tell."""
    return int(np.clip(native, needed, 4 * needed))


@attrs.frozen(kw_only=True)
class HealpixMap(DiffuseSky):
    """A HEALPix map from a FITS or skyh5 file, in any frame and ordering.

    Attributes:
        file: A skyh5 file brings its own spectrum, unit and frame.
        spectrum: Carries a FITS map from its own frequency to the data's.
        frequency: Of a FITS map, in place of the header's FREQ.
        unit: Of a FITS map, in place of the header's: K, mK, K_CMB, Jy/sr, MJy/sr or Jy/pixel.
        frame: Of a FITS map, in place of the header's COORDSYS.
        blanks_are_zero: Whether to accept a map that does not cover the sky.
    """

    file: Path = fields.path()
    spectrum: SpectralModel = fields.part(SpectralModel, default=PowerLaw(-2.6))
    frequency: float | None = fields.quantity("Hz", default=None, within=fields.FREQUENCY_RANGE)
    unit: str | None = None
    frame: str | None = fields.choice(*sky_files.FRAMES, default=None)
    blanks_are_zero: bool = fields.flag(default=False)

    @cached_property
    def _model(self) -> "SkyModel | None":
        if container_of(self.file) != "hdf5":
            return None
        if self.frequency or self.unit or self.frame or self.spectrum != PowerLaw(-2.6):
            raise InputError(f"{self.file} states its own spectrum, frequency, unit and frame.")
        return sky_files.read_skyh5(self.file, "healpix")

    @cached_property
    def _fits(self) -> tuple[Real, float, str]:
        """The maps in K, their frequency in Hz, and their frame."""
        maps, stated = sky_files.read_healpix_fits(self.file)
        found = {name: getattr(self, name) or value for name, value in stated.items()}
        for name, value in found.items():
            if not value:
                raise InputError(f"{self.file} does not state its {name}. Set {name}.")
        frequency = fields.to_float(
            found["frequency"], "Hz", f"{self.file}: FREQ", fields.FREQUENCY_RANGE
        )
        factor = sky_files.to_kelvin(found["unit"], frequency, 4 * np.pi / maps.shape[1], self.file)
        return self._filled(maps) * factor, frequency, found["frame"]

    def _filled(self, maps: Real) -> Real:
        blank = ~np.isfinite(maps).reshape(-1, maps.shape[-1]).all(axis=0)
        if blank.any() and not self.blanks_are_zero:
            raise InputError(
                f"{self.file} has {blank.sum()} blank pixels. Set blanks_are_zero to accept that."
            )
        return np.where(np.isfinite(maps), maps, 0)

    def to_icrs(self) -> Real:
        return sky_files.rotation_to_icrs(
            self._fits[2] if self._model is None else self._model.hpx_frame
        )

    def resolution(self, needed: int) -> int:
        native = np.sqrt(self._fits[0].shape[1] / 12) if self._model is None else self._model.nside
        return _working_resolution(round(native), needed)

    def brightness(self, freqs: Real, nside: int, pixels: Integer) -> Real:
        import healpy

        if (model := self._model) is None:
            maps, frequency, _ = self._fits
            spectrum = self.spectrum.mean(np.r_[freqs, frequency])
            return regrid(maps, nside, pixels)[:, None] * (spectrum[:-1, None] / spectrum[-1])
        stokes = sky_files.stokes_at(model, freqs, self.file)
        area, unit = healpy.nside2pixarea(model.nside), str(model.stokes.unit)
        factors = np.array([[sky_files.to_kelvin(unit, f, area, self.file)] for f in freqs])
        maps = np.full((*stokes.shape[:2], 12 * model.nside**2), np.nan)
        nested = model.hpx_order == "nested"
        maps[..., healpy.nest2ring(model.nside, model.hpx_inds) if nested else model.hpx_inds] = (
            stokes * factors
        )
        return regrid(self._filled(maps), nside, pixels)


@attrs.frozen(kw_only=True)
class GlobalSkyModel(DiffuseSky):
    """GSM2016 (Zheng et al. 2017) through pygdsm, which comes with the extra `gsm`.

    Attributes:
        file: A local copy of pygdsm's gsm2016_components.h5. Without one, 300 MB are downloaded
            on first use. A copy that holds only the 5° maps works too.
    """

    file: Path | None = fields.path(default=None)

    @cached_property
    def _model(self) -> "GlobalSkyModel16":
        from unittest import mock

        import h5py

        try:
            from pygdsm import gsm16
        except ImportError as error:
            raise InputError(
                "GSM2016 needs pygdsm: install bayescal with the extra 'gsm'."
            ) from error
        path = self.file or _download(gsm16.GSM2016_DATA_URL)
        # pygdsm has no argument for a local file: its constructor always calls its downloader.
        with (
            reading(path, "GSM2016 components"),
            mock.patch.object(gsm16, "download_from_url_list", return_value=str(path)),
        ):
            with h5py.File(path) as file:
                resolution = "hi" if "highres_Synchrotron_map" in file else "low"
            model = gsm16.GlobalSkyModel16(freq_unit="Hz", data_unit="TRJ", resolution=resolution)
            model.h5.close()
        return model

    def to_icrs(self) -> Real:
        return sky_files.rotation_to_icrs("galactic")

    def resolution(self, needed: int) -> int:
        return _working_resolution(self._model.nside, needed)

    def brightness(self, freqs: Real, nside: int, pixels: Integer) -> Real:
        maps = (self._model.generate(float(frequency)).astype(float) for frequency in freqs)
        return np.array([[regrid(values, nside, pixels) for values in maps]])


def _download(urls: list[str]) -> Path:
    from astropy.utils import data

    cached = [url for url in urls if data.is_url_in_cache(url)]
    if not cached:
        _LOG.warning("Downloading GSM2016 (300 MB) into astropy's cache. This happens once.")
    try:
        return Path(data.download_file((cached or urls)[0], cache=True, sources=urls))
    except OSError as error:
        raise InputError(
            f"GSM2016 could not be downloaded. Fetch {urls[0]} on another machine and give it as "
            "the component's file."
        ) from error
