"""Which columns of a source table mean what."""

import re
from collections.abc import Mapping
from pathlib import Path

import attrs
import numpy as np

from bayescal import fields
from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.formats.tables import Table, read_table
from bayescal.instrument.coordinates import unit_vectors
from bayescal.sky.measurement import Sources

USUAL_NAMES = {
    "ra": ("ra", "raj2000", "ra_j2000", "ra_icrs", "gleam_raj2000", "right_ascension"),
    "dec": ("dec", "dej2000", "decj2000", "dec_j2000", "dec_icrs", "gleam_dej2000", "declination"),
    "flux": ("flux", "i", "stokes_i", "flux_density"),
    "index": (
        *("index", "spectral_index", "spectralindex", "spec_index", "sp_index", "spindex"),
        *("spidx", "spix", "si", "alpha"),
    ),
    "frequency": ("frequency", "freq", "reference_frequency", "ref_freq", "ref_frequency"),
    **{name: (name, f"stokes_{name}") for name in "quv"},
}
_GLEAM_LAYOUTS = (("Fint{}", "e_Fint{}"), ("int_flux_{}", "err_int_flux_{}"))
_RELEVANT = (
    r"^(?!e_|err|reduced_chi).*(alpha|index|idx|spix|spec|curv|freq|stokes|major)|^(si|[quv])$"
)
# A flux column such as S150 or int_flux_151 names its frequency in MHz. A year does not.
_IN_A_NAME = re.compile(
    r"(?<![\d.])(?!(?:19|20)\d\d(?!_?mhz))(\d{2,4})_?(?:mhz)?(?:_?\(?[a-zμ]?jy\)?)?$"
)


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


def read_sources(
    path: Path, columns: Mapping[str, str], frequency: float | None, index: float
) -> tuple[PowerLawSources, str]:
    """Return a table's sources, and a sentence on its columns. `Catalogue` has the arguments."""
    table = read_table(
        path, "a source catalogue", [columns["ra"]] if "ra" in columns else USUAL_NAMES["ra"]
    )
    roles: dict[str, str | None] = {
        role: _column(table, columns, role) or table.require(*USUAL_NAMES[role])
        for role in ("ra", "dec")
    }
    ra, dec = (table.numbers(str(name), "deg") for name in roles.values())
    for (role, name), angles in zip(roles.items(), (ra, dec), strict=True):
        minutes = table.find(*(f"{role}_{word}" for word in ("m", "min", "minutes", "arcmin")))
        if minutes and not (angles.round(9) % 1).any():
            raise InputError(
                f"{path}: '{minutes}' seems to hold the minutes of '{name}'. Give each angle in "
                "one column, in decimal degrees."
            )
    if np.abs(dec).max(initial=0) > 90 or np.abs(ra).max(initial=0) > 360:
        raise InputError(f"{path}: some positions are not on the sky. Check ra and dec.")
    directions = unit_vectors(np.radians(ra), np.radians(dec))
    layout = next((pair for pair in _GLEAM_LAYOUTS if table.find(pair[0].format("099"))), None)
    if layout and "flux" not in columns:
        if frequency or columns.keys() - {"ra", "dec"}:
            raise InputError(f"{path} is read as GLEAM. To choose its columns, name the flux too.")
        low, middle, high = (table.find(layout[0].format(band)) for band in ("099", "151", "189"))
        roles |= {"flux": middle, "index": f"{low}' to '{high}"}
        return _gleam(table, layout, directions), table.account(roles, _RELEVANT)

    flux = _column(table, columns, "flux") or table.require(*USUAL_NAMES["flux"])
    roles |= {"flux": flux} | {role: _column(table, columns, role) for role in ("index", *"quv")}
    stokes = [table.numbers(flux, "Jy")]
    if any(roles[role] for role in "quv"):
        stokes += [
            table.numbers(name, "Jy") if name else 0 * stokes[0] for name in map(roles.get, "quv")
        ]
    indices = _indices(table, roles["index"])
    reference, roles["frequency"] = _reference(table, columns, frequency, flux)
    account = table.account(roles, _RELEVANT)
    if roles["frequency"] is None:
        account += f" The fluxes are taken to be at {reference[0] / 1e6:g} MHz."
    if lacking := np.isnan(indices).sum():
        account += f" {lacking} of {len(indices)} sources get the index {index:g}."
    indices = np.where(np.isnan(indices), index, indices)
    return PowerLawSources(
        directions=directions, stokes=np.array(stokes), index=indices, reference=reference
    ), account


def _column(table: Table, columns: Mapping[str, str], role: str) -> str | None:
    if role in columns:
        return table.require(columns[role])
    found = [name for name in USUAL_NAMES[role] if table.find(name)]
    if len(found) > 1 and role in ("flux", "index"):
        raise InputError(
            f"{table.path} has the columns {' and '.join(found)}. Name the right one as "
            f"columns.{role}."
        )
    return table.find(*USUAL_NAMES[role])


def _indices(table: Table, name: str | None) -> Real:
    """Return the spectral indices, NaN where there is none."""
    index = table.numbers(name, "", blanks=True) if name else np.full(len(table.places), np.nan)
    row_numbers = len(index) > 1 and (np.diff(index) == 1).all() and not index[0] % 1
    if row_numbers or np.abs(np.nan_to_num(index)).max(initial=0) > 10:
        raise InputError(f"{table.path}: column '{name}' does not hold spectral indices.")
    return index


def _reference(
    table: Table, columns: Mapping[str, str], frequency: float | None, flux: str
) -> tuple[Real, str | None]:
    """Return the frequency of each flux in Hz, and the column that gives it, if one does.

    A table from which the user picks a flux has others, to which its frequencies may belong.
    """
    name, count = _column(table, columns, "frequency"), len(table.places)
    if "flux" in columns and "frequency" not in columns:
        if frequency is None and (found := _IN_A_NAME.search(flux)) and int(found[1]) >= 20:
            frequency = 1e6 * int(found[1])
        if frequency is None and name and np.ptp(table.numbers(name, "Hz")):
            raise InputError(
                f"{table.path}: column '{name}' may not be the frequency of '{flux}'. Give the "
                "catalogue's frequency, or name that column as columns.frequency."
            )
        name = None if frequency else name
    if (name is None) == (frequency is None):
        raise InputError(
            f"{table.path}: the frequency of the fluxes must be given once, either as a column "
            "or as the catalogue's frequency."
        )
    if name is None:
        return np.full(count, frequency), None
    values = table.numbers(name, "Hz")
    if values.min() < fields.FREQUENCY_RANGE[0]:
        raise InputError(
            f"{table.path}: column '{name}' holds {values.min():g}, which is read in Hz. "
            f"State its unit in the header, as in '{name} (MHz)'."
        )
    return values, name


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
