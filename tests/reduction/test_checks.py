"""Data and relative gains that are not as redundant as the fit needs."""

import attrs
import numpy as np
import pytest

import bayescal as bc
from bayescal.reduction.degeneracies import jump_warnings
from tests import mocks
from tests.calibration.test_calibrator import Listed
from tests.mocks import small_mock, solve, warns


def test_data_that_are_not_redundant():
    data = small_mock().visibilities
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(19))
    raw = attrs.evolve(
        data, data=data.data * gains[data.pairs[:, 0]] * gains[data.pairs[:, 1]].conj()
    )
    with pytest.raises(bc.InputError, match=r"not redundant.*--gains"):
        solve(small_mock(), raw)
    assert warns(
        solve(small_mock(), attrs.evolve(raw, relative_gains=np.ones((6, 5, 19)) * gains.conj())),
        "not redundant",
    )


def test_extra_phase_degeneracies():
    core = bc.HexArray(side=2).antennas().positions
    mock = mocks.simulate(array=Listed(positions=np.r_[core, core + np.array([14.6 * 9, 0, 0])]))
    assert warns(solve(mock), "3 phase degeneracies")


@pytest.mark.parametrize(("scale", "slope"), [(1.1, 0), (1, 0.01)])
def test_jumps_in_the_relative_gains(scale, slope):
    data = small_mock().visibilities
    gains = np.ones((6, 5, 19), dtype=complex)
    gains[3:] *= scale * np.exp(1j * slope * data.antennas.positions[:, 0])
    jumpy = attrs.evolve(data, relative_gains=gains)
    assert warns(solve(small_mock(), jumpy), "jump between integrations")
    solution = solve(small_mock(), jumpy, gains=bc.IndependentGains())
    assert not warns(solution, "jump")
    np.testing.assert_allclose(solution.amplitude[0] / solution.amplitude[-1], scale**2, rtol=0.02)


@pytest.mark.parametrize("flagged", [0, 0.1])
@pytest.mark.parametrize(("change", "expected"), [(0, False), (0.1, True)])
def test_a_slow_change_shows_through_noisy_and_flagged_relative_gains(flagged, change, expected):
    rng, antennas = np.random.default_rng(0), bc.HexArray(side=6).antennas()
    gains = (
        np.exp(0.02 * rng.standard_normal((12, 5, 91, 2)) @ [1, 1j])
        * np.linspace(1, 1 + change / 2, 12)[:, None, None]
    )
    gains[rng.random(gains.shape) < flagged] = np.nan
    assert bool(jump_warnings(gains, antennas, 30)) == expected


def test_relative_gains_for_averaged_data():
    mock = mocks.simulate(averaged=True)
    unit = np.ones((6, 5, len(mock.visibilities.antennas.numbers)), dtype=complex)
    assert solve(mock, attrs.evolve(mock.visibilities, relative_gains=unit)).warnings == ()
    assert warns(
        solve(
            mock,
            attrs.evolve(
                mock.visibilities, relative_gains=unit * np.linspace(1, 1.1, unit.shape[2])
            ),
        ),
        "Leave out --gains",
    )
