"""Known point sources."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import jansky_per_kelvin
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.priors import Fittable, at_medians
from bayescal.core.remarks import Remarking
from bayescal.formats import sky_files
from bayescal.formats.reading import container_of
from bayescal.instrument.coordinates import unit_vectors
from bayescal.sky.known.source_tables import USUAL_NAMES, PowerLawSources, read_sources
from bayescal.sky.measurement import Sources, SourceSky
from bayescal.sky.observation import Observation

if TYPE_CHECKING:
    from pyradiosky import SkyModel
else:
    # attrs lists cached properties among the type hints, which the configuration evaluates.
    SkyModel = object


@attrs.frozen(kw_only=True)
class PointSource(SourceSky):
    """One source, at an ICRS position, with S ∝ ν^index.

    Attributes:
        flux: Stokes I at `frequency`.
        polarisation: Q, U and V as fractions of I, in the IAU convention.
    """

    ra: Fittable = fields.quantity("rad", within=(-2 * np.pi, 2 * np.pi), fittable=True)
    dec: Fittable = fields.quantity("rad", within=(-np.pi / 2, np.pi / 2), fittable=True)
    flux: Fittable = fields.quantity("Jy", fittable=True)
    index: Fittable = fields.quantity(default=-0.8, within=(-10, 10), fittable=True)
    frequency: float = fields.quantity("Hz", default=150e6, within=fields.FREQUENCY_RANGE)
    polarisation: tuple[float, ...] = fields.quantities(default=(0, 0, 0), within=(-1, 1))

    def __attrs_post_init__(self) -> None:
        if len(self.polarisation) != 3:
            raise InputError("polarisation must be three fractions: Q, U and V over I.")

    def sources(self, observation: Observation) -> Sources:
        spectrum = self.flux * (observation.axes.freqs / self.frequency) ** self.index
        flux = np.outer([1, *self.polarisation], spectrum)[..., None]
        return Sources.at(np.array([self.ra]), np.array([self.dec]), flux)


@attrs.frozen(kw_only=True)
class Catalogue(SourceSky, Remarking):
    """Sources from a CSV, VOTable, FITS or skyh5 file, with S ∝ ν^index.

    A table with GLEAM's columns is treated as in the paper: a source needs 2σ detections at 99,
    151 and 189 MHz, its flux is that at 151 MHz, and its index runs from 99 to 189 MHz.

    Attributes:
        columns: The file's own names for any of ra, dec, flux, index, frequency, q, u and v.
            Without a stated unit they are in degrees, Jy and Hz.
        frequency: Of the fluxes, unless a column gives it, or the name of the flux column.
        index: For sources that have none.
        min_flux: Fainter sources are left out.
        max_flux: Sources at least this bright are left out.
    """

    file: Path = fields.path()
    columns: dict[str, str] = attrs.field(factory=dict)
    frequency: float | None = fields.quantity("Hz", default=None, within=fields.FREQUENCY_RANGE)
    index: Fittable = fields.quantity(default=-0.8, within=(-10, 10), fittable=True)
    min_flux: float | None = fields.quantity("Jy", default=None)
    max_flux: float | None = fields.quantity("Jy", default=None, within=(1e-12, np.inf))

    def __attrs_post_init__(self) -> None:
        for role in self.columns.keys() - USUAL_NAMES.keys():
            raise unknown_name("key of columns", role, USUAL_NAMES)

    @classmethod
    def from_file(cls, file: str | Path, **options: Any) -> Self:
        """Make a catalogue from a path and any of the other attributes."""
        return cls(file=Path(file), **options)

    def sources(self, observation: Observation) -> Sources:
        freqs, low = observation.axes.freqs, -np.inf if self.min_flux is None else self.min_flux
        if container_of(self.file) != "hdf5":
            return self._table[0].at(freqs, low, self.max_flux)
        model = self._model[0]
        # The cuts are made at the top of the band, so that no source comes and goes within it.
        sampled, unit = np.r_[freqs, observation.highest_frequency], model.stokes.unit
        flux = sky_files.stokes_at(model, sampled, self.file)
        if unit.is_equivalent("Jy"):
            flux = flux * unit.to("Jy")
        else:
            flux = flux * unit.to("K sr") * jansky_per_kelvin(sampled)[:, None]
        flux, level = flux[:, :-1], flux[0, -1]
        kept = (level >= low) & (level < (self.max_flux or np.inf))
        rotation = sky_files.rotation_to_icrs(model.skycoord.frame.replicate_without_data())
        place = model.skycoord.spherical
        directions = rotation @ unit_vectors(place.lon.rad, place.lat.rad)
        return Sources(directions=directions[:, kept], flux=flux[..., kept], pole=rotation[:, 2])

    @cached_property
    def _model(self) -> "tuple[SkyModel, list[str]]":
        if self.frequency or self.columns:
            raise InputError(f"{self.file} has no columns to name, and states its own frequency.")
        model = sky_files.read_skyh5(self.file, "point")
        return model, sky_files.fill_blanks(model, at_medians(self.index), self.file)

    @cached_property
    def _table(self) -> tuple[PowerLawSources, str]:
        return read_sources(self.file, self.columns, self.frequency, at_medians(self.index))

    def _remarks(self) -> list[str]:
        if container_of(self.file) != "hdf5":
            return [self._table[1]]
        return self._model[1]
