"""The FITS solutions of the MWA's hyperdrive: Jones matrices J, with calibrated = J_p V J_qᴴ."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import Complex
from bayescal.formats import measurement_sets
from bayescal.formats.gain_writing import GainLayout, too_large
from bayescal.formats.headers import POL_NUMBERS
from bayescal.formats.names import in_ascii
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU
    from pyuvdata import UVCal


def obstacle(layout: GainLayout) -> str | None:
    """Say why hyperdrive's format cannot hold some gains, if it cannot."""
    if layout.feeds == "rl":
        return "hyperdrive's solutions are for linear feeds, but these are circular."
    return too_large(layout, len(layout.axes.times), "hyperdrive's solutions")


def write(uvcal: "UVCal", path: Path) -> None:
    """Write gains that have no `obstacle`. Consecutive equal solutions become one timeblock."""
    from astropy.io import fits
    from astropy.time import Time

    jones, halves = _jones(uvcal), uvcal.integration_time / 2
    with offline():
        seconds = Time(uvcal.time_array, format="jd", scale="utc").gps
    same = [np.array_equal(jones[n], jones[n + 1], equal_nan=True) for n in range(len(jones) - 1)]
    first = np.flatnonzero(~np.array([False, *same]))
    last = np.r_[first[1:], len(jones)] - 1
    jones, flagged = jones[first], np.isnan(jones[..., 0])
    # hyperdrive gives its first timeblock to any time outside them all, so they reach to the edges
    # of their integrations. Their centres would be missed by rounding.
    times = {
        "Start": (seconds - halves)[first],
        "End": (seconds + halves)[last],
        "Average": (seconds[first] + seconds[last]) / 2,
    }
    tiles = {
        "Antenna": np.arange(jones.shape[1], dtype=np.int32),
        "Flag": flagged.all(axis=(0, 2)).astype(np.int16),
        "TileName": np.array([in_ascii(str(name)) for name in uvcal.telescope.antenna_names]),
    }
    channels = {
        "Index": np.arange(jones.shape[2], dtype=np.int32),
        "Flag": flagged.all(axis=(0, 1)).astype(np.int16),
        "Freq": np.sort(uvcal.freq_array).astype(float),
    }
    units = [
        fits.PrimaryHDU(header=fits.Header({"SOFTWARE": "bayescal"})),
        fits.ImageHDU(jones.view(float), name="SOLUTIONS"),
        _table("TIMEBLOCKS", times),
        _table("TILES", tiles),
        _table("CHANBLOCKS", channels),
    ]
    fits.HDUList(units).writeto(path)


def _jones(uvcal: "UVCal") -> Complex:
    """Return XX, XY, YX and YY, shape (time, tile, frequency, 4). A tile without both is NaN.

    The tiles are all that the data's header lists, in its order. The frequencies ascend.
    """
    gains = np.where(uvcal.flag_array, 1, uvcal.gain_array)
    factors = gains if uvcal.gain_convention == "multiply" else 1 / gains
    if measurement_sets.SAME_SIGN not in (uvcal.extra_keywords or {}):
        # hyperdrive takes visibilities as they are stored, and pyuvdata conjugates them.
        factors = factors.conj()
    numbers = list(uvcal.telescope.antenna_numbers)
    diagonal = np.ones((*factors.shape[:3], 4), dtype=complex) * [1, 0, 0, 1]
    for column, number in enumerate(uvcal.jones_array):
        diagonal[..., 0 if number == POL_NUMBERS["xx"] else 3] = factors[..., column]
    blank = complex(np.nan, np.nan)
    diagonal[uvcal.flag_array.any(axis=3)] = blank
    jones = np.full((uvcal.Ntimes, len(numbers), uvcal.Nfreqs, 4), blank)
    tiles = [numbers.index(number) for number in uvcal.ant_array]
    jones[:, tiles] = diagonal[:, np.argsort(uvcal.freq_array)].transpose(2, 0, 1, 3)
    return jones


def _table(name: str, columns: Mapping[str, object]) -> "BinTableHDU":
    from astropy.io import fits
    from astropy.table import Table

    return fits.BinTableHDU(Table(columns), name=name)
