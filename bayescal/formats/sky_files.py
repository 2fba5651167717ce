"""Reading HEALPix FITS maps and pyradiosky's skyh5 files."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy import units
from scipy.interpolate import CubicSpline

from bayescal.core.data import Json, Real, jansky_per_kelvin
from bayescal.core.errors import InputError
from bayescal.formats.claimed_sizes import check_sizes
from bayescal.formats.reading import offline, reading

if TYPE_CHECKING:
    from astropy.coordinates import BaseCoordinateFrame
    from pyradiosky import SkyModel

FRAMES = {"icrs": "icrs", "galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}
_FRAME_CODES = {
    "C": "icrs",
    "Q": "icrs",
    "EQ": "icrs",
    "CE": "icrs",
    "G": "galactic",
    "GA": "galactic",
    "E": "ecliptic",
    "EC": "ecliptic",
}


def rotation_to_icrs(frame: "str | BaseCoordinateFrame") -> Real:
    """Return the matrix that takes unit vectors from an astropy frame, or its name, to ICRS."""
    from astropy.coordinates import SkyCoord

    with offline():
        corners = SkyCoord(
            [0, 90, 0],
            [0, 0, 90],
            unit="deg",
            frame=FRAMES.get(frame, frame) if isinstance(frame, str) else frame,
        )
        return corners.icrs.cartesian.xyz.value


def to_kelvin(unit: str, frequency: float, pixel_area: float, source: Path) -> float:
    """Return the factor from a map's unit to Rayleigh–Jeans temperature in K."""
    word = unit.strip().lower().replace("_", "").replace(" ", "").removesuffix("rj")
    if word.endswith("cmb"):
        x = 6.62607015e-34 * frequency / (1.380649e-23 * 2.7255)
        return (
            to_kelvin(word[:-3], frequency, pixel_area, source)
            * x**2
            * np.exp(x)
            / np.expm1(x) ** 2
        )
    spelling = {"k": "K", "kelvin": "K", "mk": "mK", "uk": "uK", "jy/pixel": "Jy", "jy/pix": "Jy"}
    parsed = units.Unit(spelling.get(word, unit), parse_strict="silent")
    factors = {
        "K": 1,
        "Jy/sr": 1 / jansky_per_kelvin(frequency),
        "Jy": 1 / jansky_per_kelvin(frequency) / pixel_area,
    }
    for target, factor in factors.items():
        if parsed.is_equivalent(target):
            return parsed.to(target) * factor
    raise InputError(f"{source}: the map's unit is '{unit}'. Set unit to K, Jy/sr or Jy/pixel.")


def read_healpix_fits(path: Path) -> tuple[Real, Json]:
    """Return I, or I, Q and U (IAU), shape (Stokes, pixel) in RING order, with blanks as NaN.

    The dictionary holds the unit, frame and frequency (in Hz) that the header states.
    """
    import healpy
    from astropy.io import fits

    with reading(path, "a HEALPix map"):
        header = fits.getheader(path, 1)
        if str(header.get("ORDERING", "")).strip().upper()[:4] not in ("RING", "NEST"):
            raise InputError(f"{path} has no ORDERING keyword; expected a HEALPix map.")
        maps = np.atleast_2d(healpy.read_map(str(path), field=None, dtype=float))
        primary = fits.getheader(path, 0)
    names = [str(header.get(f"TTYPE{n}", "")).upper() for n in range(1, header["TFIELDS"] + 1)]
    names = [name for name in names if name != "PIXEL"]
    polarised = [name[:1] for name in names[1:3]] == ["Q", "U"]
    maps = np.where(healpy.mask_bad(maps), np.nan, maps)[: 3 if polarised else 1]
    if polarised and str(header.get("POLCCONV", "COSMO")).strip().upper() != "IAU":
        maps[2] *= -1
    first = 2 if str(header.get("TTYPE1", "")).upper() == "PIXEL" else 1
    code = str(header.get("COORDSYS", "")).strip().upper()
    return maps, {
        "unit": header.get(f"TUNIT{first}") or header.get("BUNIT"),
        "frame": "icrs" if code == "ICRS" else _FRAME_CODES.get(code[:2]),
        "frequency": header.get("FREQ", primary.get("FREQ")),
    }


def read_skyh5(path: Path, component_type: str) -> "SkyModel":
    """Read a pyradiosky `SkyModel` that holds "healpix" or "point" components."""
    from pyradiosky import SkyModel

    with reading(path, "a skyh5 sky model"):
        check_sizes(path)
        model = SkyModel.from_file(str(path), filetype="skyh5", run_check=False)
    if model.component_type != component_type:
        kind = "healpix" if model.component_type == "healpix" else "catalogue"
        raise InputError(f'{path} holds {model.component_type} components. Use kind = "{kind}".')
    return model


def fill_blanks(model: "SkyModel", index: float, path: Path) -> list[str]:
    """Give sources what they lack from their own spectra, or else from `index`. Say what was done.

    A source that has no flux at all is made dark.
    """
    remarks, stokes = [], model.stokes.value
    if (
        model.spectral_type == "spectral_index"
        and (blank := ~np.isfinite(model.spectral_index)).any()
    ):
        model.spectral_index[blank] = index
        remarks.append(
            f"In {path.name}, {blank.sum()} of {len(blank)} sources get the index {index:g}."
        )
    gappy = np.flatnonzero(~np.isfinite(stokes[0]).all(axis=0))
    logs = np.log(model.freq_array.to_value("Hz")) if model.freq_array is not None else np.zeros(1)
    for source in gappy:
        known = np.flatnonzero(np.isfinite(stokes[0, :, source]))
        known = known[np.argsort(logs[known])]
        flat = stokes[0, known, source] * np.exp(-index * logs[known])
        stokes[0, :, source] = (
            np.interp(logs, logs[known], flat) * np.exp(index * logs) if known.size else 0
        )
    stokes[~np.isfinite(stokes)] = 0
    if gappy.size:
        remarks.append(
            f"In {path.name}, {gappy.size} of {stokes.shape[2]} sources lack some fluxes. Those "
            f"follow from their others about an index of {index:g}, or are zero if there are none."
        )
    return remarks


def stokes_at(model: "SkyModel", freqs: Real, path: Path) -> Real:
    """Return a `SkyModel`'s Stokes parameters in its own unit, shape (1 or 4, frequency, item)."""
    if model.spectral_type in ("full", "subband"):
        known = model.freq_array.to_value("Hz")
        if freqs[0] < known.min() - 1 or freqs[-1] > known.max() + 1:
            raise InputError(
                f"{path} covers {known.min() / 1e6:g} to {known.max() / 1e6:g} MHz, but "
                f"{freqs[0] / 1e6:g} to {freqs[-1] / 1e6:g} MHz is needed."
            )
        if not np.isfinite(model.stokes.value).all():
            raise InputError(f"{path} has components without a value at some frequencies.")
        order = np.argsort(known)
        known, stokes = known[order], model.stokes.value[:, order]
        if len(known) == 1:
            values = np.repeat(stokes, len(freqs), axis=1)
        else:
            # Taking out the common power law leaves the spline little to do.
            index = np.polyfit(np.log(known), np.log(np.abs(stokes[0]).mean(axis=1) + 1e-300), 1)[0]
            spline = CubicSpline(
                np.log(known), stokes / (known[:, None] / known[0]) ** index, axis=1
            )
            values = spline(np.log(freqs)) * (freqs[:, None] / known[0]) ** index
    else:
        with reading(path, "a skyh5 sky model"):
            values = model.at_frequencies(freqs * units.Hz, inplace=False).stokes.value
    return values if values[1:].any() else values[:1]
