"""calfits, which holds only evenly spaced times and channels, and is written whole."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Integer, Real
from bayescal.formats.gain_writing import GainLayout, too_large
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
    """Write gains that have no `obstacle`, with their gaps in time filled and flagged."""
    slots, uvcal = _slots(uvcal.time_array), uvcal.copy()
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
