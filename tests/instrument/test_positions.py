"""Positions that no array can have."""

import attrs
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import bayescal as bc
from tests.antenna_mocks import grid, observe

# East, north and up of a site at 30° south, along the Earth's own axes.
GEOCENTRIC = Rotation.from_euler("xz", [120, 111], degrees=True).as_matrix()


def moved(case, positions):
    return case.changed(antennas=attrs.evolve(case.visibilities.antennas, positions=positions))


@pytest.mark.parametrize("solver", [bc.SkySolver(), bc.RedundantSolver()])
@pytest.mark.parametrize(
    ("change", "cause"),
    [(np.eye(3) / 1000, "metres"), (np.zeros((3, 3)), "metres"), (GEOCENTRIC, "geocentric")],
)
def test_a_wrong_unit_or_frame_is_refused(solver, change, cause):
    case = observe(0, grid(3), times=2, channels=2)
    data = moved(case, case.visibilities.antennas.positions @ change.T).visibilities
    with pytest.raises(bc.InputError, match=f"positions cannot be right.*{cause}"):
        bc.Calibrator(sky=case.known, solver=solver).calibrate(data)


def test_dishes_that_overlap_are_named():
    places = np.r_[grid(3), grid(3)[:1] + np.array([1.5, 0])]
    solution = observe(0, places, times=2, channels=8).solve()
    assert any("antennas [1, 28] cannot be right" in note for note in solution.notes)
    crowded = observe(0, grid(3, spacing=2.0), times=2, channels=8).solve()
    assert "dishes_overlap" in crowded.warning_codes


def test_a_real_header_with_wrong_positions_is_refused(shared):
    with pytest.raises(bc.InputError, match="positions cannot be right"):
        bc.RelativeCalibrator().calibrate(shared / "hera/zen.2457698.40355.wrong_positions.uvh5")
