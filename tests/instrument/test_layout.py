"""The measure of redundancy, on arrays whose answer is known by construction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import bayescal as bc
from bayescal.instrument.layout import Layout
from tests.raw_mocks import Placed, split_core


def layout_of(array, pairs=None):
    antennas = array.antennas()
    every = np.transpose(np.triu_indices(len(antennas.numbers)))
    return Layout.of(antennas, every if pairs is None else np.array(pairs), 0.5)


@settings(max_examples=10)
@given(count=st.integers(5, 150), seed=st.integers(0, 1000))
def test_a_random_array_is_not_redundant_though_baselines_agree_by_chance(count, seed):
    array = bc.RandomArray(count=count, radius=6 * count**0.5, min_spacing=5, seed=seed)
    places = array.antennas().positions
    assert pdist(places).min() >= 5
    assert np.linalg.norm(places, axis=1).max() <= array.radius
    assert not layout_of(array).redundant


@settings(max_examples=10)
@given(side=st.integers(3, 5), seed=st.integers(0, 1000))
def test_a_hexagon_is_found_among_other_antennas(side, seed):
    hexagon = bc.HexArray(side=side).antennas().positions[:, :2]
    hexagon = hexagon + np.random.default_rng(seed).normal(0, 0.03, hexagon.shape)
    others = bc.RandomArray(count=20, radius=900, seed=seed).antennas().positions[:, :2]
    assert layout_of(Placed(hexagon)).tied.all()
    assert layout_of(Placed(np.r_[hexagon, others[:2]])).redundant
    mixed = layout_of(Placed(np.r_[hexagon, others]))
    assert not mixed.redundant
    assert mixed.tied[: len(hexagon)].all()
    # One of the others may stand on the hexagon's grid, which does tie it.
    assert mixed.tied[len(hexagon) :].sum() <= 1


def test_averages_of_a_redundant_array_are_told_from_an_irregular_one():
    assert layout_of(split_core()).tied.all()
    assert layout_of(bc.HexArray(side=2), [[0, 1], [0, 2], [0, 3], [0, 4]]).averaged
    assert layout_of(
        Placed([[0, 0], [14.6, 0], [7.3, 12.6]]), [[0, 0], [0, 1], [0, 2], [1, 2]]
    ).averaged
    # A line of least redundancy stands on a grid too, but has all its pairs.
    assert not layout_of(Placed(np.c_[[0, 15, 60, 150, 180, 255], np.zeros(6)])).redundant


def test_antennas_that_cannot_fit_are_refused():
    with pytest.raises(bc.InputError, match="Raise radius"):
        bc.RandomArray(count=500)
