"""calfits, which holds only evenly spaced times and channels, and is written whole."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Integer, Real
from bayescal.formats.gain_writing import GainLayout, to_divide, too_large
from bayescal.formats.names import in_ascii, respelt
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    from pyuvdata import UVCal

# pyuvdata matches gains to data within a millisecond.
_JITTER = 1e-3 / SECONDS_PER_DAY


def _slots(times: Real) -> Integer:
    """Number the times on an even grid. Each lies within half a step of its place."""
    if len(times) == 1:
        return np.zeros(1, dtype=int)
    steps = np.diff(times)
    slots = np.r_[0, np.cumsum(np.round(steps / steps.min()))].astype(int)
    if np.abs(times - times[0] - slots * np.ptp(times) / slots[-1]).max() < _JITTER:
        return slots
    count = np.ceil(np.ptp(times) / steps.min())
    return np.floor((times - times[0]) / np.ptp(times) * count + 0.5).astype(int)


def shift_of(times: Real) -> float:
    """Return by how many seconds calfits moves any of these times; zero if by next to none."""
    slots = _slots(times)
    shift = np.abs(times - times[0] - slots * np.ptp(times) / max(slots[-1], 1)).max()
    return float(shift * SECONDS_PER_DAY * (shift > _JITTER))


def obstacle(layout: GainLayout) -> str | None:
    """Say why calfits cannot hold some gains, if it cannot."""
    axes = layout.axes
    steps = np.diff(axes.freqs[layout.order])
    if (
        (len(steps) and np.ptp(steps) > 1e-3)
        or np.ptp(axes.widths) > 1e-3
        or np.ptp(layout.windows)
    ):
        return "calfits needs even channels in one spectral window."
    return too_large(layout, _slots(axes.times)[-1] + 1, "calfits")


def write(uvcal: "UVCal", path: Path) -> None:
    """Write gains that have no `obstacle`, with their gaps in time filled and flagged.

    They are always gains to divide by, because hera_cal does not look at `gain_convention`.
    """
    slots, uvcal = _slots(uvcal.time_array), respelt(to_divide(uvcal))
    moved = shift_of(uvcal.time_array) > 0
    fills = {"gain_array": 1, "flag_array": True, "quality_array": 0, "total_quality_array": 0}
    for name, fill in fills.items():
        if (values := getattr(uvcal, name)) is not None:
            shape = (*values.shape[:-2], slots[-1] + 1, values.shape[-1])
            setattr(uvcal, name, np.full(shape, fill, values.dtype))
            getattr(uvcal, name)[..., slots, :] = values
    uvcal.Ntimes = int(slots[-1] + 1)
    uvcal.time_array = np.linspace(uvcal.time_array[0], uvcal.time_array[-1], uvcal.Ntimes)
    step = np.ptp(uvcal.time_array) * SECONDS_PER_DAY / max(slots[-1], 1) * moved
    uvcal.integration_time = np.full(uvcal.Ntimes, max(uvcal.integration_time.min(), step))
    with offline():
        uvcal.set_lsts_from_time_array()
        uvcal.write_calfits(str(path))
    _restore_names(path, [str(name) for name in uvcal.telescope.antenna_names])


def _restore_names(path: Path, names: list[str]) -> None:
    """pyuvdata cuts the antennas' names to eight letters, but reads any length."""
    from astropy.io import fits

    if (width := max(map(len, names))) <= 8:
        return
    with fits.open(path, mode="update", memmap=False) as units:
        whole = fits.Column(name="ANTNAME", format=f"{width}A", array=names)
        columns = [whole if each.name == whole.name else each for each in units["ANTENNAS"].columns]
        units["ANTENNAS"] = fits.BinTableHDU.from_columns(columns, name="ANTENNAS")


def name_notes(layout: GainLayout) -> list[str]:
    """Say so if calfits cannot hold the telescope's or the antennas' names as they are."""
    names = map(str, (layout.telescope.name, *layout.telescope.antenna_names))
    return [
        f"calfits holds only ASCII, so it spells {name} as {in_ascii(name)}. hera_cal and bayescal "
        "apply take it, but uvcalibrate needs gains.calh5."
        for name in names
        if not name.isascii()
    ][:1]
