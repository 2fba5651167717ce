import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyuvdata.utils.redundancy import get_baseline_redundancies

import bayescal as bc
from bayescal.instrument.lattice import Lattice
from bayescal.instrument.redundancy import Groups, phase_degeneracies
from bayescal.reduction.grouping import short_baseline_cut
from bayescal.reduction.weighting import within_cut


def all_pairs(antennas):
    return np.array(list(itertools.combinations(antennas.numbers, 2)))


def test_the_papers_array_has_its_9_and_630_groups():
    antennas = bc.HexArray().antennas()
    baselines = antennas.baselines(all_pairs(antennas))
    assert (len(antennas.numbers), len(Groups.of(baselines))) == (331, 630)
    short = baselines[within_cut(baselines, short_baseline_cut(baselines, 0.5), 0.5)]
    assert sorted(Groups.of(short).sizes) == [289] * 3 + [290] * 3 + [310] * 3
    assert phase_degeneracies(antennas, all_pairs(antennas), 0.5) == 2


@given(seed=st.integers(0, 1000), angle=st.floats(0, 6.3), error=st.floats(0, 0.04))
def test_groups_agree_with_pyuvdata_and_lie_on_the_lattice(seed, angle, error):
    rng, antennas = np.random.default_rng(seed), bc.HexArray(side=3).antennas()
    turn = np.array(
        [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    exact = antennas.baselines(all_pairs(antennas))
    exact *= rng.choice([-1, 1], (len(exact), 1))
    baselines = exact @ turn + rng.normal(0, error, exact.shape)
    groups = Groups.of(baselines)
    theirs = get_baseline_redundancies(
        np.arange(len(exact)), exact, tol=1.0, include_conjugates=True
    )[0]
    assert {frozenset(np.flatnonzero(groups.index == n)) for n in range(len(groups))} == set(
        map(frozenset, theirs)
    )
    assert (
        np.abs(baselines * groups.signs[:, None] - groups.vectors(baselines)[groups.index]).max()
        < 0.3
    )

    lattice = Lattice.of(groups.vectors(baselines), 0.5)
    assert lattice.exact
    assert abs(np.linalg.det(lattice.basis)) == pytest.approx(14.6**2 * 0.75**0.5, rel=0.01)
    np.testing.assert_allclose(
        np.exp(1j * lattice.snap(baselines, 0.5) @ lattice.reciprocal.T), 1, atol=1e-9
    )


def test_a_split_core_has_a_lattice_three_times_finer():
    hexagon = np.array([[14.6, 0], [7.3, 12.644], [-7.3, 12.644]])
    lattice = Lattice.of(np.r_[hexagon, hexagon[:2] + np.array([7.3, 4.2147])], 0.5)
    assert lattice.exact
    assert abs(np.linalg.det(lattice.basis)) == pytest.approx(14.6 * 12.644 / 3, rel=1e-3)


def test_irregular_baselines_have_no_lattice():
    baselines = np.random.default_rng(0).uniform(-40, 40, (30, 2))
    lattice = Lattice.of(baselines, 0.5)
    assert not lattice.exact
    np.testing.assert_array_equal(lattice.snap(baselines, 0.5), baselines)


def test_a_header_array_is_the_files(files):
    np.testing.assert_allclose(
        bc.HeaderArray(file=files / "data.uvh5").antennas().positions,
        bc.HexArray(side=3).antennas().positions,
        atol=1e-6,
    )
