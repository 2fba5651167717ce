"""The compiled loops over raw data, each against its plain numpy form."""

import warnings

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescal.instrument.redundancy import SharedVisibilities
from bayescal.reduction.events.changes import Changes, Series
from bayescal.reduction.flagging.power import CrossPower
from bayescal.reduction.relative.antenna_fit import median
from bayescal.reduction.runs import RunSums
from tests.antenna_mocks import LIGHT, complex_normal, observe

SEEDS = st.integers(0, 2**32 - 1)
BLOCK = observe(0, places=5, times=7, channels=6).visibilities
ENDS = BLOCK.antennas.index(BLOCK.pairs)


def counts(rng, shape):
    return rng.uniform(0.5, 2, shape) * (rng.random(shape) > 0.2)


@given(SEEDS)
def test_data_and_sky_are_averaged_with_the_same_weights_and_fringes(seed):
    rng, runs, shape = np.random.default_rng(seed), np.repeat([0, 1], [4, 3]), BLOCK.data.shape
    gains, centre = np.exp(0.3 * complex_normal(rng, 7, 6, 5)), 0.01 * rng.normal(size=(7, 3))
    shared = SharedVisibilities(
        values=complex_normal(rng, 7, 6, 3) * (rng.random((7, 6, 3)) > 0.1),
        series=rng.integers(3, size=10),
        signs=rng.choice([-1.0, 1.0], 10),
        paths=rng.normal(size=10),
    )
    block = attrs.evolve(BLOCK, nsamples=counts(rng, shape), relative_gains=gains)
    sums = RunSums(block.axes, runs, block.antennas.positions, ENDS)
    for rows in (slice(0, 2), slice(2, 7)):
        arrays = {
            name: getattr(block, name)[rows] for name in ("data", "nsamples", "relative_gains")
        }
        piece = attrs.evolve(block, axes=block.axes.select(rows), **arrays)
        sums.add(rows, piece, attrs.evolve(shared, values=shared.values[rows]), centre[rows])
    found = sums.averages(middle := 0.01 * rng.normal(size=(2, 3)))

    waves, sky = 2j * np.pi * block.axes.freqs[:, None] / LIGHT, shared.values[..., shared.series]
    sky = np.where(shared.signs < 0, sky.conj(), sky) * np.exp(waves * shared.paths)
    data = block.data / gains[..., ENDS[:, 0]] / gains[..., ENDS[:, 1]].conj()
    paths = (middle[runs] - centre) @ block.antennas.baselines(block.pairs).T
    weights, turns = block.nsamples * (sky != 0), np.exp(waves * paths[:, None])
    totals = np.add.reduceat(weights, [0, 4])
    for average, values in zip(found, (data, sky), strict=False):
        expected = np.add.reduceat(weights * turns * values, [0, 4]) / np.maximum(totals, 1e-9)
        assert average == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())
    assert found[2] == pytest.approx(totals / np.array([4, 3])[:, None, None], rel=1e-5)


@given(SEEDS)
def test_the_cross_power_is_in_units_of_the_noise(seed):
    rng, numbers = np.random.default_rng(seed), BLOCK.antennas.numbers
    autos, nsamples = rng.lognormal(size=(7, 6, 5)), counts(rng, BLOCK.data.shape)
    data = np.where(rng.random(nsamples.shape) < 0.05, np.nan, BLOCK.data)
    block = attrs.evolve(
        BLOCK,
        pairs=np.r_[np.c_[numbers, numbers], BLOCK.pairs],
        data=np.dstack([autos, data]),
        nsamples=np.dstack([np.ones(autos.shape), nsamples]),
    )
    powers = nsamples * np.abs(data) ** 2 * 30 * 4e5 / autos[..., ENDS].prod(axis=3)
    powers, found = np.ma.array(powers, mask=~(powers > 0)), CrossPower.of(block)
    assert found.by_sample == pytest.approx(powers.mean(axis=2).filled(0))
    assert found.by_baseline == pytest.approx(powers.mean(axis=0).filled(0).T, rel=1e-5)


@given(SEEDS)
def test_a_jump_is_the_change_less_the_median_rate_of_its_neighbours(seed):
    rng, seconds = np.random.default_rng(seed), BLOCK.axes.seconds
    nsamples = counts(rng, BLOCK.data.shape)
    values = complex_normal(rng, *nsamples.shape) * (nsamples > 0)
    found = Changes.of(
        Series(axes=BLOCK.axes, values=values, counts=nsamples, ends=ENDS, antennas=5)
    )
    for channel, pair in np.ndindex(2, 10):
        own, seen = values[:, channel, pair], np.flatnonzero(nsamples[:, channel, pair])
        rates, expected = np.diff(own[seen]) / np.diff(seconds[seen]), np.zeros(7, complex)
        for now, gap, rate in zip(seen[1:], np.diff(seconds[seen]), rates, strict=True):
            first = np.clip(now - 2, 1, 2)
            near = rates[(seen[1:] >= first) & (seen[1:] < first + 5) & (seen[1:] != now)]
            if len(near) > 1:
                expected[now] = gap * (rate - np.median(near.real) - 1j * np.median(near.imag))
        assert found.jumps[:, channel, pair] == pytest.approx(expected)
        assert ((found.weights[:, channel, pair] > 0) == (expected != 0)).all()


def test_jumps_of_pure_noise_have_the_weights_that_they_are_given():
    rng, axes = np.random.default_rng(0), observe(0, 3, 12, 40).visibilities.axes
    values = complex_normal(rng, 12, 40, 10) * rng.lognormal(size=10)
    found = Changes.of(
        Series(axes=axes, values=values, counts=np.ones(values.shape), ends=ENDS, antennas=5)
    )
    assert 0.6 < np.mean((found.weights * np.abs(found.jumps) ** 2)[3:-2]) < 1.1


@given(SEEDS, st.sampled_from([None, 0, -1, (0, 2), (1, 2)]), st.floats(0, 1))
def test_the_median_is_numpys(seed, axis, missing):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((3, 4, 5)) < missing, np.nan, rng.normal(size=(3, 4, 5)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.testing.assert_allclose(median(values, axis), np.nanmedian(values, axis))
