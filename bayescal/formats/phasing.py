"""What a file's data are phased to, and the paths that the phasing took out."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import Integer, Pointing, Real

if TYPE_CHECKING:
    from pyuvdata import Telescope, UVData

# Phase centres are told apart to this many decimals of a radian, which is 2 milliarcseconds.
_DECIMALS = 8
_STEERED = ("alt-az", "equatorial", "x-y")


def removed_paths(uvdata: "UVData") -> Real | None:
    """Return the path w in m that phasing took out of each row, or None if none is phased."""
    catalogue = uvdata.phase_center_catalog
    phased = [key for key, centre in catalogue.items() if centre["cat_type"] != "unprojected"]
    rows = np.isin(uvdata.phase_center_id_array, phased)
    return np.where(rows, uvdata.uvw_array[:, 2], 0).astype(float) if rows.any() else None


def pointing_of(uvdata: "UVData", rows: Integer) -> Pointing | None:
    """Describe what a file tracks, or give None unless all of it does. `rows` has each time."""
    centres = [uvdata.phase_center_catalog[key] for key in np.unique(uvdata.phase_center_id_array)]
    if any(centre["cat_type"] not in ("sidereal", "ephem") for centre in centres):
        return None
    places = np.array(
        [[np.ravel(each[key])[0] for key in ("cat_lon", "cat_lat")] for each in centres]
    )
    places[:, 0] %= 2 * np.pi
    hour_angle = uvdata.lst_array[rows] - uvdata.phase_center_app_ra[rows]
    dec, latitude = uvdata.phase_center_app_dec[rows], uvdata.telescope.location.lat.rad
    meridian = np.cos(dec) * np.cos(hour_angle)
    return Pointing(
        centres=frozenset(map(tuple, places.round(_DECIMALS).tolist())),
        mount=_mount(uvdata.telescope),
        directions=np.array(
            [
                -np.cos(dec) * np.sin(hour_angle),
                np.sin(dec) * np.cos(latitude) - meridian * np.sin(latitude),
                np.sin(dec) * np.sin(latitude) + meridian * np.cos(latitude),
            ]
        ),
    )


def _mount(telescope: "Telescope") -> str:
    from pyuvdata.telescopes import KNOWN_TELESCOPES

    # Older writers of uvfits and Measurement Sets call every mount alt-az, HERA's included.
    known = KNOWN_TELESCOPES.get(str(telescope.name).upper(), {}).get("mount_type")
    stated = known or ("other" if telescope.mount_type is None else telescope.mount_type[0])
    return "steered" if stated.startswith(_STEERED) else "fixed" if stated == "fixed" else "other"


def joined_pointing(parts: Sequence[Pointing | None]) -> Pointing | None:
    """Return that of several files, or None unless all of them track."""
    tracking = [part for part in parts if part is not None]
    if len(tracking) < len(parts):
        return None
    return Pointing(
        centres=frozenset().union(*(part.centres for part in tracking)),
        mount=tracking[0].mount,
        directions=np.hstack([part.directions for part in tracking]),
    )


def filled_paths(paths: Real, seconds: Real, baselines: Real) -> Real:
    """Give a path to the samples that no file has, which are NaN in shape (time, pair).

    They follow from the other paths, not from the header: its times may be off.
    """
    paths, seen = paths.copy(), np.isfinite(paths)
    present = seen.any(axis=0)
    for pair in np.flatnonzero(present & ~seen.all(axis=0)):
        paths[:, pair] = np.interp(seconds, seconds[seen[:, pair]], paths[seen[:, pair], pair])
    if not present.all():
        directions = np.linalg.lstsq(baselines[present], paths[:, present].T)[0]
        paths[:, ~present] = (baselines[~present] @ directions).T
    return paths
