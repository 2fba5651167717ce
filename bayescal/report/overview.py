"""The table at the top of a report: what was calibrated."""

from collections.abc import Iterable
from pathlib import Path

import erfa
import h5py
import numpy as np

from bayescal.core.data import Axes, usable
from bayescal.formats.gain_merging import layout_of
from bayescal.results.smooth import MERGED
from bayescal.results.store import StoredResults


def overview(results: StoredResults, folder: Path) -> list[tuple[str, str]]:
    """Return names and texts. A result without solutions is described by the gains in `folder`."""
    parts: dict[tuple[float, float], Axes] = {}
    kept: dict[str, list[int]] = {}
    numbers: set[int] = set()
    for each in results:
        parts[each.axes.times[0], each.axes.freqs[0]] = each.axes
        gains, counts = usable(each.antenna_gains()), kept.setdefault(each.pol, [0, 0])
        counts[:] = counts[0] + int(gains.sum()), counts[1] + gains.size
        numbers |= set(each.antennas.numbers.tolist())
    flagged = {pol: 1 - good / count for pol, (good, count) in kept.items()}
    if not parts and (folder / MERGED).exists():
        layout = layout_of(folder / MERGED)
        parts, numbers = {(0, 0): layout.axes}, set(layout.numbers.tolist())
        flagged = results.inspection.get("flagged", {})
    if not parts:
        return []
    files = results.configuration.get("data_files") or results.configuration.get("gain_files", ())
    shares = ", ".join(f"{share:.1%} of {pol}" for pol, share in flagged.items())
    gaps = f", and {len(results.gaps)} blocks have no gains" * bool(results.gaps)
    rows = [
        ("Files", _some([Path(each).name for each in files])),
        ("Model", _some([Path(each).name for each in _model_files(results)])),
        *_when(parts.values()),
        ("Solver", results.configuration.get("calibrator", {}).get("solver", {}).get("kind", "")),
        ("Antennas", str(len(numbers))),
        ("Bands", _some([f"{low:.1f}–{high:.1f} MHz" for low, high in _bands(parts.values())], 12)),
        ("Flagged", shares + gaps),
        ("Gain file", _gain_file(folder / MERGED)),
    ]
    return [(name, text) for name, text in rows if text]


def _model_files(results: StoredResults) -> list[str]:
    sky = results.configuration.get("calibrator", {}).get("sky", ())
    return [name for each in sky if each.get("kind") == "model_files" for name in each["files"]]


def _gain_file(path: Path) -> str:
    if not path.exists():
        return ""
    with h5py.File(path) as file:
        convention = file["Header/gain_convention"][()].decode()
    return f"{path.name}, with gains to {convention} the data by"


def _some(names: list[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + f", and {len(names) - most} more" * (len(names) > most)


def _bands(parts: Iterable[Axes]) -> list[tuple[float, float]]:
    return sorted({(each.freqs[0] / 1e6, each.freqs[-1] / 1e6) for each in parts})


def _when(parts: Iterable[Axes]) -> list[tuple[str, str]]:
    lsts = {time: lst for each in parts for time, lst in zip(each.times, each.lsts, strict=True)}
    ends = min(lsts), max(lsts)
    dates = []
    for time in ends:
        year, month, day, clock = erfa.d2dtf("TAI", 0, time, 0.0)
        dates.append(f"{year}-{month:02}-{day:02} {clock['h']:02}:{clock['m']:02}:{clock['s']:02}")
    return [
        ("Dates", f"{dates[0]} to {dates[1]} UTC (JD {ends[0]:.5f}), {len(lsts)} integrations"),
        (
            "Sidereal times",
            "{:.3f} to {:.3f} h".format(*(lsts[time] * 12 / np.pi for time in ends)),
        ),
    ]
