"""Applying gains.

It does not call `uvcalibrate`, which assumes that gains and data order their channels alike, flags
data whose gains are small, and refuses data of another `pol_convention`.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING
from warnings import warn

import numpy as np

from bayescal.core.data import usable
from bayescal.core.errors import InputError
from bayescal.core.progress import Log
from bayescal.formats import atomic, headers
from bayescal.formats.gain_files import GainFiles, open_uvcal
from bayescal.formats.gain_writing import FEEDS_TIED
from bayescal.formats.names import write_hdf5
from bayescal.formats.uvdata_files import open_uvdata
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.pipeline.objects import Spill
from bayescal.pipeline.results import Results
from bayescal.results.gain_file import gain_file_of
from bayescal.results.smooth import SmoothGains

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData

# The default memory limit of a block. A file is calibrated whole.
_MEMORY_LIMIT = 8e9


def apply(
    data: "str | Path | UVData",
    gains: "str | Path | UVCal | Results | SmoothGains",
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    log: Log | None = None,
) -> "UVData":
    """Return calibrated visibilities, phased as they came. Whatever has no gain is flagged.

    Args:
        data: One file or `UVData`, which is left as it is.
        gains: A result or its folder, a calh5 or calfits file, or a `UVCal`.
        out: A uvh5 file to which they are written too.
        overwrite: Whether that may exist.
        log: Called with each warning. By default they are Python's warnings.
    """
    if out is not None:
        if (out := Path(out).expanduser()).suffix.lower() != ".uvh5":
            raise InputError(f"{out}: the output is uvh5, so its name must end in .uvh5.")
        atomic.check_writable(out.parent, [out.name], overwrite=overwrite)
    with TemporaryDirectory() as name:
        spill = Spill(Path(name))
        folder = gains.folder if isinstance(gains, Results | SmoothGains) else gains
        paths = spill.paths(data, "data", "UVData") + spill.paths(folder, "gains", "UVCal")
        if len(paths) != 2:
            raise InputError("apply takes one file of data, and one result or file of gains.")
        if out is not None:
            atomic.check_not_inputs(out.parent, [out.name], map(str, paths))
        source = gain_file_of(paths[1], Path(name, "made")) if paths[1].is_dir() else paths[1]
        uvdata, doubts = _calibrated(paths[0], source)
    for text in doubts:
        (log or partial(warn, stacklevel=2))(text)
    if out is not None:
        with atomic.staged(out.parent) as scratch:
            write_hdf5(uvdata, scratch / out.name, check_autos=True, fix_autos=True)
    return uvdata


def _calibrated(data: Path, gains: Path) -> tuple["UVData", list[str]]:
    files = VisibilityFiles.open([data], any_hands=True)
    header, numbers = files.files[0], files.antennas.numbers
    needed = 60 * np.prod(files.axes.shape, dtype=float) * len(files.pairs) * len(header.pols)
    if needed > _MEMORY_LIMIT:
        raise InputError(
            f"{data} needs about {needed / 1e9:.0f} GB, over the limit of 8 GB. Split it in time."
        )
    source, uvdata = GainFiles.open([gains], files.telescope), open_uvdata(data)
    by_feed, warnings = {}, []
    for feed in sorted(set("".join(header.pols))):
        by_feed[feed], absent = source.read(files.axes, 2 * feed, numbers)
        warnings += absent
    if header.pol_convention:
        warnings.append(
            f"{data} is labelled as calibrated already. Are these gains for that very file?"
        )

    times = headers.match(uvdata.time_array, files.axes.times, headers.TIME_TOLERANCE)[:, None]
    channels = headers.match(uvdata.freq_array, files.axes.freqs, headers.FREQUENCY_TOLERANCE)
    first, second = (
        files.antennas.index(ends)[:, None] for ends in (uvdata.ant_1_array, uvdata.ant_2_array)
    )
    for column, number in enumerate(uvdata.polarization_array):
        if (pol := headers.pol_name(number, header.x_orientation)) is None:
            raise InputError(f"{data} holds Stokes parameters, to which gains do not apply.")
        product = (
            by_feed[pol[0]][times, channels, first]
            * by_feed[pol[1]][times, channels, second].conj()
        )
        values = uvdata.data_array[..., column]
        good = usable(product) & usable(values)
        uvdata.data_array[..., column] = np.where(good, values, 0) / np.where(good, product, 1)
        uvdata.flag_array[..., column] |= ~good

    uvcal = open_uvcal(gains, files.telescope, header_only=True)
    crossed = any(pol[0] != pol[1] for pol in header.pols)
    if crossed and not (uvcal.extra_keywords or {}).get(FEEDS_TIED, True):
        warnings.append(
            "The phase between the two feeds is unsolved in some or all of these gains, so the "
            "cross-hands keep an arbitrary phase."
        )
    known_scale = uvcal.gain_scale in ("Jy", "K str")
    uvdata.vis_units = uvcal.gain_scale if known_scale else "uncalib"
    uvdata.pol_convention = uvcal.pol_convention if known_scale else None
    uvdata.history += f"\nCalibrated by bayescal with {gains.name}."
    # Rounding gives the product of a gain with its conjugate an imaginary part.
    own = (uvdata.ant_1_array == uvdata.ant_2_array)[:, None, None]
    parallel = [number for pol, number in header.pols.items() if pol[0] == pol[1]]
    own = own & np.isin(uvdata.polarization_array, parallel)
    uvdata.data_array = np.where(own, np.abs(uvdata.data_array), uvdata.data_array)
    return uvdata, list(dict.fromkeys(warnings))
