"""A model gives each antenna pair its own value, or else its group's."""

import itertools

import attrs
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal import testing
from bayescal.formats.visibility_writing import to_uvdata
from tests.mocks import write_uvdata

HEX = bc.HexArray(side=2).antennas()
PAIRS = np.array(list(itertools.combinations(HEX.numbers, 2)))
BASE = testing.small_observation()


def looked_up(folder, antennas, pairs, values, wanted, wanted_pairs, nsamples=1.0):
    shape = (*BASE.axes.shape, len(pairs))
    block = bc.Visibilities(
        antennas=antennas,
        axes=attrs.evolve(BASE.axes, lsts=0 * BASE.axes.lsts),
        pol="nn",
        pairs=pairs,
        data=np.broadcast_to(values, shape).copy(),
        nsamples=np.broadcast_to(nsamples, shape).copy(),
    )
    uvdata = to_uvdata([block], antennas, in_jansky=True, history="")
    observation = attrs.evolve(
        BASE,
        site=antennas.site,
        axes=attrs.evolve(BASE.axes, lsts=uvdata.lst_array[:: len(pairs)]),
        baselines=wanted.baselines(wanted_pairs),
        pairs=wanted_pairs,
    )
    return bc.ModelFiles(files=write_uvdata(uvdata, folder / "model.uvh5")).visibilities(
        observation
    )


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), scatter=st.sampled_from([0, 0.05, 30]))
def test_each_pair_has_its_own_value(seed, scatter, tmp_path_factory):
    rng = np.random.default_rng(seed)
    antennas = attrs.evolve(HEX, positions=HEX.positions + rng.normal(0, scatter, (7, 3)))
    values, turned = rng.normal(size=(len(PAIRS), 2)) @ [1, 1j], rng.random(len(PAIRS)) < 0.5
    # Only on an exact grid do the numbers have to tell the members of a group apart.
    offset = 100 * (scatter > 0)
    found = looked_up(
        tmp_path_factory.mktemp("model"),
        attrs.evolve(antennas, numbers=antennas.numbers + offset),
        PAIRS + offset,
        values,
        antennas,
        np.where(turned[:, None], PAIRS[:, ::-1], PAIRS),
    )
    np.testing.assert_allclose(found[1, 1], np.where(turned, values.conj(), values), atol=1e-6)


def test_one_value_serves_a_whole_group_at_each_members_height(tmp_path):
    rng = np.random.default_rng(0)
    antennas = attrs.evolve(HEX, positions=HEX.positions + rng.normal(0, [0, 0, 0.1], (7, 3)))
    baselines = antennas.baselines(PAIRS)
    waves = 2 * np.pi * BASE.axes.freqs[:, None] / 299792458
    values = np.exp(1j * (baselines[:, :2] @ [0.11, 0.07] + waves * baselines[:, 2]))
    labels = np.unique(baselines[:, :2].round(2), axis=0, return_index=True)[1]
    assert len(labels) < len(PAIRS) / 2
    found = looked_up(tmp_path, antennas, PAIRS[labels], values[:, labels], antennas, PAIRS)
    np.testing.assert_allclose(found[1], values, atol=1e-6)


def test_a_pair_that_the_model_flags_takes_the_mean_of_its_group(tmp_path):
    baselines, values = HEX.baselines(PAIRS), np.arange(1, len(PAIRS) + 1) * (1 + 2j)
    others = np.flatnonzero(np.abs(baselines - baselines[0]).max(axis=1) < 0.01)[1:]
    found = looked_up(tmp_path, HEX, PAIRS, values, HEX, PAIRS, 1.0 * (np.arange(len(PAIRS)) > 0))
    np.testing.assert_allclose(found[1, 1], np.r_[values[others].mean(), values[1:]], atol=1e-6)
