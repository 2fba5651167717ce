"""Raw observations, and ways to judge relative gains that owe nothing to the solver."""

from collections import defaultdict

import attrs
import numpy as np

import bayescal as bc
from bayescal.formats.gain_writing import GainBlock, GainLayout
from bayescal.formats.headers import telescope_of
from bayescal.formats.reading import offline
from tests.mocks import CACHE, read_uvdata, write_uvdata

RAW = bc.Simulation(
    array=bc.HexArray(side=4),
    sky=bc.SyntheticSources(seed=4, min_flux=1),
    missing=bc.SyntheticSources(seed=4, min_flux=0.7, max_flux=1),
    pols=("ee",),
    integrations=2,
    integration_time=10,
    channels=24,
    channel_width=2e5,
    max_baseline=300,
    amplitude=900.0,
    raw=bc.RawEffects(seed=1),
)


@attrs.frozen(eq=False)
class Placed(bc.Array):
    """Antennas at any east and north positions."""

    places: np.ndarray
    heights: np.ndarray | float = 0.0

    def antennas(self):
        positions = np.c_[self.places, self.heights + np.zeros(len(self.places))]
        site = bc.HexArray().site
        return bc.Antennas(site=site, numbers=np.arange(len(positions)), positions=positions)


def split_core():
    """A hexagon, one side of which has slid by a third of a cell."""
    places = bc.HexArray(side=4).antennas().positions[:, :2]
    return Placed(places + (places[:, 1:] > 1) * [7.3, 4.215])


def simulate_raw(folder, seed=0, *, effects=None, **changes):
    raw = attrs.evolve(RAW.raw, **(effects or {}))
    mock = attrs.evolve(RAW, raw=raw, **changes).run(seed=seed, cache=CACHE)
    mock.write(folder)
    return mock


def split_in_time(path, count):
    uvdata, parts = read_uvdata(path), []
    for number, times in enumerate(np.split(np.unique(uvdata.time_array), count)):
        with offline():
            part = uvdata.select(times=times, inplace=False)
        parts.append(write_uvdata(part, path.with_name(f"zen.{number}.uvh5")))
    return parts


def gains_in(data, gain_file, pol):
    """Return a file's gains on the data's axes, NaN where flagged."""
    return bc.read_visibilities(data, gains=gain_file, pol=pol, max_baseline=0.1).relative_gains


def gain_ratios(found, expected):
    """Divide gains by the true ones, and take each sample's common phase out."""
    with np.errstate(invalid="ignore"):
        ratios = found / expected
    return ratios * np.exp(-1j * np.angle(np.nansum(ratios, axis=-1, keepdims=True)))


def gain_error(found, expected):
    return np.sqrt(np.nanmean(np.abs(gain_ratios(found, expected) - 1) ** 2))


def redundant_groups(uvdata):
    """Return each group's pairs, all pointing the same way, by plain rounding."""
    places = dict(
        zip(uvdata.telescope.antenna_numbers, uvdata.telescope.get_enu_antpos(), strict=True)
    )
    groups = defaultdict(list)
    for p, q in uvdata.get_antpairs():
        cell = np.round((places[q] - places[p])[:2] / [7.3, 4.215]).astype(int)
        if p != q:
            forward = tuple(cell) > (0, 0)
            groups[tuple(cell if forward else -cell)].append((p, q) if forward else (q, p))
    return list(groups.values())


def redundant_chi2(path, pol, gains):
    """Return χ² of gains in each sample, with the best visibility for each group."""
    uvdata, total = read_uvdata(path), np.zeros(gains.shape[:2])
    column = {number: n for n, number in enumerate(sorted(uvdata.get_ants()))}

    def values(p, q):
        stored = uvdata.get_data(p, q, pol)
        pieces = len(gains) // len(stored)
        return np.repeat(stored / pieces, pieces, axis=0)

    with np.errstate(all="ignore"):
        for pairs in redundant_groups(uvdata):
            data = np.array([values(p, q) for p, q in pairs])
            model = np.array(
                [gains[..., column[p]] * gains[..., column[q]].conj() for p, q in pairs]
            )
            weights = np.array([1 / np.abs(values(p, p) * values(q, q)) for p, q in pairs])
            good = np.isfinite(model * weights) & (data != 0)
            model, weights = np.where(good, model, 0), np.where(good, weights, 0)
            best = (weights * data * model.conj()).sum(0) / (weights * np.abs(model) ** 2).sum(0)
            total += (weights * np.abs(data - model * np.nan_to_num(best)) ** 2).sum(axis=0)
    return total


def noisy_gains(effects, *, antennas, times=2, channels=64, noise=0.025):
    """Return axes, true gains, and those with noise and an arbitrary phase in each sample."""
    rng, dates = np.random.default_rng(1), 2459867.4 + np.arange(times) * 20 / 86_400
    axes = bc.Axes(
        times=dates,
        lsts=np.zeros(times),
        durations=np.full(times, 20.0),
        freqs=150e6 + 122e3 * np.arange(channels),
        widths=np.full(channels, 122e3),
    )
    truth = effects.gains(axes, np.arange(antennas), "e")
    errors = noise * rng.standard_normal((*truth.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return axes, truth, truth * (1 + errors) * np.exp(2j * np.pi * rng.random((times, channels, 1)))


def write_gains(path, axes, *gains):
    """Write those of ee, and of nn if given."""
    path.unlink(missing_ok=True)
    pols, numbers = ("ee", "nn")[: len(gains)], np.arange(gains[0].shape[2])
    GainLayout(
        telescope=telescope_of(bc.HexArray().antennas()),
        numbers=numbers,
        axes=axes,
        order=np.arange(len(axes.freqs)),
        windows=np.zeros(len(axes.freqs), dtype=int),
        pols=pols,
        convention="divide",
    ).write_calh5(path, map(GainBlock, pols, [axes] * 2, gains))
    return path
