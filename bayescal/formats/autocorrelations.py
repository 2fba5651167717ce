"""autocorrelations.h5: each feed's total power on the axes of its gains. See docs/formats.md."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs
import h5py
import numpy as np

from bayescal.core.data import SECONDS_PER_DAY, Integer, Real
from bayescal.core.errors import InputError
from bayescal.formats import headers
from bayescal.formats.gain_writing import GainLayout, run_of
from bayescal.formats.hdf5_writing import hdf5_file
from bayescal.formats.reading import reading
from bayescal.formats.visibility_files import VisibilityFiles

FILE = "autocorrelations.h5"
FORMAT, FORMAT_VERSION = "bayescal-autocorrelations", 1

_WHAT = "the autocorrelations of a result"
# The integrations in one read, and in one chunk of the file. For 350 antennas and 1,536 channels in
# single precision, a read takes 69 MB.
_TIMES_AT_ONCE = 32


@attrs.frozen(kw_only=True, eq=False)
class Autos:
    """Some autocorrelations of one polarisation.

    Attributes:
        pol: The name of the polarisation.
        times: Julian dates.
        freqs: In Hz.
        numbers: The antenna numbers.
        values: Shape (time, frequency, antenna), zero where unknown.
    """

    pol: str
    times: Real
    freqs: Real
    numbers: Integer
    values: Real


def in_data(files: VisibilityFiles, *, tolerant: bool = False) -> Iterator[Autos]:
    """Yield those of each file. If `tolerant`, a file that cannot be read is passed over."""
    pairs = files.pairs[np.equal(*files.pairs.T)]
    for file in files.files if len(pairs) else ():
        for pol in (pol for pol in file.pols if pol[0] == pol[1]):
            try:
                block = attrs.evolve(files, files=(file,)).read(file.axes, pol, pairs)
            except InputError:
                if tolerant:
                    continue
                raise
            yield Autos(
                pol=pol,
                times=file.axes.times,
                freqs=file.axes.freqs,
                numbers=pairs[:, 0],
                values=np.abs(block.data) * (block.nsamples > 0),
            )


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open what `write` wrote."""
    with reading(path, _WHAT):
        file = h5py.File(path, locking=False)
        newer = file.attrs["format_version"] > FORMAT_VERSION
    with file:
        if newer:
            raise InputError(f"{path} is newer than this bayescal reads. Upgrade bayescal.")
        yield file


def in_result(folder: Path) -> Iterator[Autos]:
    """Yield those that a result holds, if it holds any, a few integrations at a time."""
    if not (folder / FILE).is_file():
        return
    with opened(folder / FILE) as file:
        times, freqs, numbers = (file[name][()] for name in ("times_jd", "freqs_hz", "antennas"))
        for pol, stored in file["power"].items():
            for start in range(0, len(times), _TIMES_AT_ONCE):
                rows = slice(start, start + _TIMES_AT_ONCE)
                values = np.moveaxis(stored[:, rows], 0, 2)
                yield Autos(pol=pol, times=times[rows], freqs=freqs, numbers=numbers, values=values)


def write(folder: Path, layout: GainLayout, sources: Iterable[Autos]) -> bool:
    """Store what matches some gains, and tell whether anything did. If not, no file is left."""
    axes = layout.axes
    with hdf5_file(folder / FILE) as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file["antennas"], file["times_jd"], file["freqs_hz"] = (
            layout.numbers,
            axes.times,
            axes.freqs,
        )
        power = file.create_group("power")
        for each in sources:
            _paste(each, layout, power)
        found = len(power) > 0
    if not found:
        (folder / FILE).unlink()
    return found


def _paste(autos: Autos, layout: GainLayout, power: h5py.Group) -> None:
    """Average the autocorrelations that fall within each integration of the gains."""
    axes, number = layout.axes, layout.jones_number(autos.pol)
    pol = next((name for name in layout.pols if layout.jones_number(name) == number), None)
    rows = headers.match(autos.times, axes.times, 0.51 * axes.durations.max() / SECONDS_PER_DAY)
    channels = headers.match(axes.freqs, autos.freqs, headers.FREQUENCY_TOLERANCE)
    columns = headers.match(layout.numbers.astype(float), autos.numbers.astype(float), 0)
    values = autos.values[rows >= 0][:, channels][..., columns]
    values = values * (channels >= 0)[:, None] * (columns >= 0)
    if pol is None or not values.any():
        return
    if pol not in power:
        chunks = (1, min(_TIMES_AT_ONCE, len(axes.times)), len(axes.freqs))
        power.create_dataset(pol, (len(layout.numbers), *axes.shape), np.float32, chunks=chunks)
    rows = rows[rows >= 0]
    span = slice(rows.min(), rows.max() + 1)
    sums = np.moveaxis(power[pol][:, span], 0, 2).astype(float)
    counts = (sums > 0).astype(float)
    for row, each in zip(rows - span.start, values, strict=True):
        sums[row] += each
        counts[row] += each > 0
    power[pol][:, span] = np.moveaxis(sums / np.maximum(counts, 1), 2, 0)


def of_feeds(file: h5py.File | None, layout: GainLayout, rows: Integer, pol: str) -> Real:
    """Return those of some ascending rows, (feed, time, frequency), from the layout's own file."""
    if file is None or pol not in file["power"]:
        return np.zeros((len(rows), *layout.axes.shape), np.float32)
    return file["power"][pol][run_of(rows)]
