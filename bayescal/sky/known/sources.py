"""Known point sources."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Real, jansky_per_kelvin
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.priors import Fittable
from bayescal.formats import sky_files
from bayescal.formats.reading import container_of
from bayescal.formats.tables import Table, read_table
from bayescal.instrument.coordinates import unit_vectors
from bayescal.sky.base import Observation
from bayescal.sky.measurement import Sources, SourceSky

if TYPE_CHECKING:
    from pyradiosky import SkyModel
else:
    # attrs lists cached properties among the type hints, which the configuration evaluates.
    SkyModel = object

_ROLES = {"ra", "dec", "flux", "index", "frequency", "q", "u", "v"}
_RA = ("ra", "raj2000", "ra_j2000", "ra_icrs", "gleam_raj2000", "right_ascension")
_DEC = ("dec", "dej2000", "decj2000", "dec_j2000", "dec_icrs", "gleam_dej2000", "declination")
_FLUX = ("flux", "i", "stokes_i", "flux_density")
_INDEX = ("index", "spectral_index", "alpha")
_FREQUENCY = ("frequency", "freq", "reference_frequency")
_GLEAM_LAYOUTS = (("Fint{}", "e_Fint{}"), ("int_flux_{}", "err_int_flux_{}"))


@attrs.frozen(kw_only=True, eq=False)
class PowerLawSources:
    """Sources with S = stokes × (ν / reference)^index.

    Attributes:
        directions: Shape (3, source), ICRS unit vectors.
        stokes: Shape (1, 3 or 4, source), in Jy.
        index: Shape (source,).
        reference: Shape (source,), in Hz.
    """

    directions: Real
    stokes: Real
    index: Real
    reference: Real

    def at(self, freqs: Real, low: float = -np.inf, high: float | None = None) -> Sources:
        """Evaluate those with low ≤ I < high, in Jy at the reference frequency."""
        kept = (self.stokes[0] >= low) & (self.stokes[0] < (high or np.inf))
        spectra = (freqs[:, None] / self.reference[kept]) ** self.index[kept]
        return Sources(
            directions=self.directions[:, kept], flux=self.stokes[:, None, kept] * spectra
        )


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
class Catalogue(SourceSky):
    """Sources from a CSV, VOTable, FITS or skyh5 file, with S ∝ ν^index.

    A table with GLEAM's columns is treated as in the paper: a source needs 2σ detections at 99,
    151 and 189 MHz, its flux is that at 151 MHz, and its index runs from 99 to 189 MHz.

    Attributes:
        columns: The file's own names for any of ra, dec, flux, index, frequency, q, u and v.
            Without a stated unit they are in degrees, Jy and Hz.
        frequency: Of the fluxes, if no column gives it.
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
        for role in self.columns.keys() - _ROLES:
            raise unknown_name("key of columns", role, _ROLES)

    @classmethod
    def from_file(cls, file: str | Path, **options: Any) -> Self:
        """Make a catalogue from a path and any of the other attributes."""
        return cls(file=Path(file), **options)

    def sources(self, observation: Observation) -> Sources:
        freqs, low = observation.axes.freqs, -np.inf if self.min_flux is None else self.min_flux
        if container_of(self.file) != "hdf5":
            return self._table.at(freqs, low, self.max_flux)
        model = self._model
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
    def _model(self) -> "SkyModel":
        if self.frequency or self.columns:
            raise InputError(f"{self.file} has no columns to name, and states its own frequency.")
        return sky_files.read_skyh5(self.file, "point")

    @cached_property
    def _table(self) -> PowerLawSources:
        table = read_table(
            self.file, "a source catalogue", [self.columns["ra"]] if "ra" in self.columns else _RA
        )
        ra, dec = (
            table.numbers(self._column(table, role, names) or table.require(*names), "deg")
            for role, names in (("ra", _RA), ("dec", _DEC))
        )
        if np.abs(dec).max(initial=0) > 90 or np.abs(ra).max(initial=0) > 360:
            raise InputError(f"{self.file}: some positions are not on the sky. Check ra and dec.")
        directions = unit_vectors(np.radians(ra), np.radians(dec))
        layout = next((pair for pair in _GLEAM_LAYOUTS if table.find(pair[0].format("099"))), None)
        if layout and "flux" not in self.columns:
            if self.frequency or self.columns.keys() - {"ra", "dec"}:
                raise InputError(
                    f"{self.file} is read as GLEAM. To choose its columns, name the flux too."
                )
            return _gleam(table, layout, directions)
        flux = [table.numbers(self._column(table, "flux", _FLUX) or table.require(*_FLUX), "Jy")]
        polarised = [self._column(table, role, (role, f"stokes_{role}")) for role in "quv"]
        if any(polarised):
            flux += [table.numbers(name, "Jy") if name else 0 * flux[0] for name in polarised]
        name = self._column(table, "index", _INDEX)
        index = table.numbers(name, "", blanks=True) if name else np.full(len(ra), np.nan)
        row_numbers = len(index) > 1 and (np.diff(index) == 1).all() and not index[0] % 1
        if row_numbers or np.abs(np.nan_to_num(index)).max(initial=0) > 10:
            raise InputError(f"{self.file}: column '{name}' does not hold spectral indices.")
        return PowerLawSources(
            directions=directions,
            stokes=np.array(flux),
            index=np.where(np.isnan(index), self.index, index),
            reference=self._reference(table),
        )

    def _column(self, table: Table, role: str, usual: tuple[str, ...]) -> str | None:
        if role in self.columns:
            return table.require(self.columns[role])
        found = [name for name in usual if table.find(name)]
        if len(found) > 1 and role in ("flux", "index"):
            raise InputError(
                f"{self.file} has the columns {' and '.join(found)}. Name the right one as "
                f"columns.{role}."
            )
        return table.find(*usual)

    def _reference(self, table: Table) -> Real:
        name = self._column(table, "frequency", _FREQUENCY)
        if (name is None) == (self.frequency is None):
            raise InputError(
                f"{self.file}: the frequency of the fluxes must be given once, either as a column "
                "or as the catalogue's frequency."
            )
        if name is None:
            return np.full(len(table.places), self.frequency)
        values = table.numbers(name, "Hz")
        if values.min() < fields.FREQUENCY_RANGE[0]:
            raise InputError(
                f"{self.file}: column '{name}' holds {values.min():g}, which is read in Hz. "
                f"State its unit in the header, as in '{name} (MHz)'."
            )
        return values


def _gleam(table: Table, layout: tuple[str, str], directions: Real) -> PowerLawSources:
    flux, error = (
        np.array(
            [
                table.numbers(pattern.format(band), "Jy", blanks=True)
                for band in ("099", "151", "189")
            ]
        )
        for pattern in layout
    )
    kept = ((flux > 0) & (flux > 2 * error)).all(axis=0)
    low, middle, high = flux[:, kept]
    return PowerLawSources(
        directions=directions[:, kept],
        stokes=middle[None],
        index=np.log(high / low) / np.log(189 / 99),
        reference=np.full(len(middle), 151e6),
    )
