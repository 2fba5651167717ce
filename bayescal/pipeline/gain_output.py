"""Merging the blocks' gains into one file."""

from pathlib import Path

import numpy as np

from bayescal.core.errors import InputError
from bayescal.formats import gain_writing, headers
from bayescal.formats.dataset import Dataset
from bayescal.formats.gain_files import open_uvcal
from bayescal.formats.reading import offline
from bayescal.results.store import Results

_CALFITS_BYTES = 2e9


def _layout(dataset: Dataset, history: str) -> gain_writing.GainLayout:
    files = dataset.files
    order, first = dataset.channel_order(files.axes), files.files[0]
    stored = headers.match(files.axes.freqs[order], first.stored_freqs, headers.FREQUENCY_TOLERANCE)
    return gain_writing.GainLayout(
        telescope=files.telescope,
        numbers=files.antennas.numbers,
        axes=files.axes,
        order=order,
        windows=first.windows[stored] if (stored >= 0).all() else np.zeros(len(order), dtype=int),
        pols=tuple(files.pols),
        convention="divide",
        history=history,
    )


def check_calfits(dataset: Dataset) -> None:
    """Fail before the work if calfits cannot hold these data's gains."""
    layout = _layout(dataset, "")
    axes = layout.axes
    steps = (
        (np.diff(axes.times), headers.TIME_TOLERANCE / 10),
        (np.diff(axes.freqs[layout.order]), 1e-3),
    )
    uneven = (
        np.ptp(axes.durations) > 1e-3
        or np.ptp(axes.widths) > 1e-3
        or any(len(step) and np.ptp(step) > tolerance for step, tolerance in steps)
    )
    if uneven or len(set(layout.windows)) > 1:
        raise InputError(
            "calfits needs even times and channels in one spectral window. Drop --calfits."
        )
    if (
        32 * np.prod(axes.shape, dtype=float) * len(layout.numbers) * len(layout.pols)
        > _CALFITS_BYTES
    ):
        raise InputError(
            "These gains need over 2 GB as calfits, which is written whole. Drop --calfits."
        )


def write_gains(folder: Path, results: Results, dataset: Dataset, *, calfits: bool) -> list[str]:
    """Write gains.calh5, and gains.calfits if asked. Return notes for `uvcalibrate`'s users."""
    edges = ", ".join(
        f"{band['first_hz'] / 1e6:.6g}-{band['last_hz'] / 1e6:.6g}"
        for band in results.configuration["bands"]
    )
    history = (
        f"Absolute calibration by bayescal {results.versions['bayescal']}, solved apart in "
        f"{edges} MHz."
    )
    layout = _layout(dataset, history)
    convention = layout.write_calh5(
        folder / "gains.calh5", ((each.pol, each.axes, each.antenna_gains()) for each in results)
    )
    if calfits:
        uvcal = open_uvcal(folder / "gains.calh5", layout.telescope)
        with offline():
            uvcal.write_calfits(str(folder / "gains.calfits"))
    return _application_notes(dataset, layout, convention)


def _application_notes(
    dataset: Dataset, layout: gain_writing.GainLayout, convention: str
) -> list[str]:
    notes, files = [], dataset.files.files
    if convention == "multiply":
        notes.append(
            "The gains are so small that uvcalibrate would flag all data, so they are stored "
            'inverted, with gain_convention = "multiply".'
        )
    if any(file.pol_convention for file in files):
        notes.append(
            "The data have a pol_convention, so uvcalibrate refuses them as calibrated already. "
            "Use bayescal apply, or set their pol_convention to None."
        )
    if files[0].x_orientation is None:
        notes.append(
            "The data do not say where their x feeds point. The beam and the gain file take it to "
            "be east; --x-orientation corrects that."
        )
    written = layout.axes.freqs[layout.order]
    if any(
        np.any(np.diff(headers.match(file.stored_freqs, written, np.inf)) < 0) for file in files
    ):
        notes.append(
            "The data files order their channels differently, and uvcalibrate would silently "
            "misapply the gains to some of them. Use bayescal apply."
        )
    return notes
