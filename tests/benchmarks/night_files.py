"""Consecutive raw files as HERA writes them, each with a redundantly averaged model."""

import itertools
from pathlib import Path

import attrs
import h5py
import numpy as np

import bayescal as bc
from bayescal.core.data import SECONDS_PER_DAY, SIDEREAL_RATE
from bayescal.formats.reading import offline
from bayescal.formats.visibility_writing import to_uvdata
from bayescal.instrument.redundancy import Groups

EFFECTS = bc.RawEffects()
CHANNEL_WIDTH, INTEGRATION = 122_070.3125, 9.66
BROKEN = 3
"""This many antennas, the first ones, see no sky."""


@attrs.frozen
class SplitCore(bc.Array):
    """The most central antennas of a hexagon whose three sectors are offset, as HERA's are."""

    count: int

    def antennas(self):
        whole = bc.HexArray(side=11).antennas()
        places = whole.positions[:, :2] @ [1, 1j]
        sectors = np.floor(np.angle(places * np.exp(0.01j)) / (2 * np.pi / 3)) % 3
        places += 14.6 / 3 * np.exp(2j * np.pi / 3 * (sectors + 0.5))
        moved = attrs.evolve(whole, positions=np.c_[places.real, places.imag, 0 * sectors])
        return moved.select(np.sort(np.argsort(np.abs(places), kind="stable")[: self.count]))


def write_night(folder, files, antennas, channels, pols=("ee", "nn", "en", "ne")):
    """Write raw-N.uvh5, model-N.uvh5 and truth.npz. The model lacks the faintest sources."""
    folder, rng = Path(folder), np.random.default_rng(0)
    simulation = bc.Simulation(
        array=SplitCore(antennas),
        sky=bc.SyntheticSources(min_flux=2.5),
        missing=bc.SyntheticSources(min_flux=2.2, max_flux=2.5),
        start="2022-10-14T23:20:00",
        integrations=2 * files,
        integration_time=INTEGRATION,
        first_frequency=min(110e6, 234e6 - channels * CHANNEL_WIDTH),
        channels=channels,
        channel_width=CHANNEL_WIDTH,
        pols=pols,
        max_baseline=400,
    )
    mock = simulation.run()
    array, axes = mock.array, mock.truth[pols[0]].axes
    gains = {feed: EFFECTS.gains(axes.select([0]), array.numbers, feed)[0] for feed in "en"}
    np.savez(folder / "truth.npz", ee=gains["e"], nn=gains["n"])
    for number in range(files):
        times = slice(2 * number, 2 * number + 2)
        models = [_part(mock.model[pol], times) for pol in pols]
        system = simulation.noise.system_flux
        raws = [_raw(_part(mock.truth[pol], times), array, gains, system, rng) for pol in pols]
        _write(folder / f"model-{number:04}.uvh5", models, array, in_jansky=True)
        _write(folder / f"raw-{number:04}.uvh5", raws, array, in_jansky=False)


def _write(path, blocks, array, in_jansky):
    """Write in single precision, with pyuvdata's default chunks and compression."""
    freqs = blocks[0].axes.freqs
    header = to_uvdata(
        [_part(each, freqs=[0]) for each in blocks], array, in_jansky=in_jansky, history=""
    )
    header = header.copy(metadata_only=True)
    header.Nfreqs, header.flex_spw_id_array = len(freqs), np.zeros(len(freqs), dtype=int)
    header.freq_array, header.channel_width = freqs, blocks[0].axes.widths
    with offline():
        header.initialize_uvh5_file(str(path), data_write_dtype="c8")
    with h5py.File(path, "r+") as file:
        for number, block in enumerate(blocks):
            rows = block.data.transpose(0, 2, 1).reshape(-1, len(freqs), 1).astype(np.complex64)
            for name, values in (
                ("visdata", rows),
                ("flags", rows == 0),
                ("nsamples", np.ones(rows.shape, np.float32)),
            ):
                file["Data"][name][..., number : number + 1] = values


def repeat_night(folder, files, copies):
    """Go on with files that have later times, and link to the data of the first `files`."""
    for copy, number, name in itertools.product(range(1, copies), range(files), ("raw", "model")):
        source = Path(folder) / f"{name}-{number:04}.uvh5"
        with (
            h5py.File(source) as old,
            h5py.File(Path(folder) / f"{name}-{copy * files + number:04}.uvh5", "w") as new,
        ):
            old.copy("Header", new)
            new["Data"] = h5py.ExternalLink(source.name, "Data")
            seconds = copy * files * 2 * INTEGRATION
            new["Header/time_array"][:] += seconds / SECONDS_PER_DAY
            new["Header/lst_array"][:] += seconds * SIDEREAL_RATE


def _part(block, times=slice(None), freqs=slice(None)):
    data, nsamples = (each[times][:, freqs] for each in (block.data, block.nsamples))
    return attrs.evolve(block, axes=block.axes.select(times, freqs), data=data, nsamples=nsamples)


def _raw(sky, array, gains, system, rng):
    """Give every pair its group's sky, with noise and gains."""
    first, second = np.triu_indices(len(array.numbers))
    pairs, cross = array.numbers[np.c_[first, second]], first != second
    groups = Groups.of(np.r_[array.baselines(sky.pairs), array.baselines(pairs[cross])])
    count = len(sky.pairs)
    source = np.argsort(groups.index[:count])[groups.index[count:]]
    turned = groups.signs[count:] != groups.signs[source]
    values = np.zeros((len(pairs), *sky.axes.shape), np.complex64)
    values[cross] = sky.data.transpose(2, 0, 1).astype(np.complex64)[source]
    values[np.flatnonzero(cross)[turned]] = values[np.flatnonzero(cross)[turned]].conj()
    values[first < BROKEN] = 0
    sigma = (system / np.sqrt(2 * sky.axes.bandwidth_times)).astype(np.float32)
    values += sigma * rng.standard_normal((*values.shape, 2), np.float32).view(np.complex64)[..., 0]
    if sky.pol[0] == sky.pol[1]:
        values[~cross] = system + np.sqrt(2) * values[~cross].real
    start, end = (gains[feed].T.astype(np.complex64) for feed in sky.pol)
    values *= (start[first] * end[second].conj())[:, None]
    if sky.pol[0] == sky.pol[1]:
        values[~cross] = values[~cross].real
    data = values.transpose(1, 2, 0)
    return attrs.evolve(
        sky, antennas=array, pairs=pairs, data=data, nsamples=np.ones_like(data, np.float32)
    )
