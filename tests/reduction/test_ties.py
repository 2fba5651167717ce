"""The degeneracies, against the null space of the redundant phase equations."""

import itertools

import numpy as np
import yaml
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.instrument.redundancy import Groups
from bayescal.reduction.ties import Links, Ties
from tests.raw_mocks import Placed, split_core


def ties_of(array):
    antennas = array.antennas()
    pairs = np.array(list(itertools.combinations(antennas.numbers, 2)))
    links = Links.of(antennas, pairs, Groups.of(antennas.baselines(pairs)))
    return links, Ties.of(links, np.ones(len(pairs), dtype=bool))


def free_phases(links, ties):
    """Count the solutions of φ_p − φ_q + ψ_group = 0 by linear algebra, less the common one."""
    used = links.select(ties.used)
    groups, index = np.unique(used.group, return_inverse=True)
    matrix, rows = np.zeros((len(index), links.antennas + len(groups))), np.arange(len(index))
    matrix[rows, used.first], matrix[rows, used.second] = 1, -1
    matrix[rows, links.antennas + index] = 1
    return ties.tied.sum() + len(groups) - np.linalg.matrix_rank(matrix.T @ matrix) - 1


@given(kept=st.lists(st.booleans(), min_size=37, max_size=37), split=st.booleans())
def test_any_part_of_an_array(kept, split):
    whole = (split_core() if split else bc.HexArray(side=4)).antennas().positions[:, :2]
    links, ties = ties_of(Placed(whole[np.array(kept) | (np.arange(37) < 3)]))
    if ties is not None:
        assert ties.degeneracies == free_phases(links, ties)
        used = links.select(ties.used)
        steps = ties.steps[used.second] - ties.steps[used.first]
        assert len(np.unique(np.c_[used.group, steps], axis=0)) == len(set(used.group))


def test_a_line_a_grid_and_a_split_grid():
    line = Placed(np.c_[14.6 * np.arange(6), np.zeros(6)])
    found = [ties_of(array)[1].degeneracies for array in (line, bc.HexArray(side=3), split_core())]
    assert found == [1, 2, 3]


def test_an_antenna_off_the_grid_is_not_tied():
    places = np.r_[bc.HexArray(side=3).antennas().positions[:, :2], [[101.3, 47.9]]]
    assert np.flatnonzero(~ties_of(Placed(places))[1].tied).tolist() == [19]


def test_the_surveyed_core(shared):
    surveyed = yaml.safe_load((shared / "hera/hera350_enu.yaml").read_text())
    places = np.array(list(surveyed.values()))[:320:2, :2]
    links, ties = ties_of(Placed(places))
    assert ties.tied.all()
    assert ties.degeneracies == free_phases(links, ties)
