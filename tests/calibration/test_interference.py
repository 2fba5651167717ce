"""Interference in data that no flagger of raw data has seen."""

from functools import cache

import attrs
import numpy as np
import pytest

import bayescal as bc
from tests.antenna_mocks import grid, observe
from tests.calibration.test_all_groups import simulate, solve
from tests.mocks import QUICK, assert_near_truth, errors_of, warns

SHAPE = (12, 16)


@cache
def quiet():
    """The gains differ from channel to channel, so that their smoothness cannot be leant on."""
    rng = np.random.default_rng(0)
    mock = simulate(
        3,
        integrations=SHAPE[0],
        channels=SHAPE[1],
        channel_width=2.5e5,
        amplitude=rng.uniform(0.6, 1.2, SHAPE[1]),
        tip=rng.uniform(-0.1, 0.1, SHAPE[1]),
        tilt=0.05,
    )
    return mock, solve(mock, checks=["band_means"])


def transmitting(data, where, flux):
    """Add a source that stands still on the horizon, and return the samples that it hits."""
    hit = np.zeros(SHAPE, dtype=bool)
    hit[where] = True
    paths = data.antennas.baselines(data.pairs) @ [0.6, 0.8, 0]
    waves = np.exp(2j * np.pi * data.axes.freqs[:, None] / 3e8 * paths)
    crossed = data.pairs[:, 0] != data.pairs[:, 1]
    return attrs.evolve(data, data=data.data + flux * hit[..., None] * crossed * waves), hit


@pytest.mark.parametrize(
    ("where", "flux", "code", "words"),
    [
        (np.s_[:, [2, 9, 13]], 1000, "bad_channels", "at 160.50, 162.25, 163.25 MHz"),
        (np.s_[:, 5:8], 10, "bad_channels", "at 161.25, 161.50, 161.75 MHz"),
        (np.s_[4:7, 3:13], 5, "interference", "30 samples are flagged"),
        (np.s_[[0, 1, 8]], 1000, "interference", "in 3 of the integrations"),
    ],
)
def test_only_the_samples_that_are_hit_are_lost(where, flux, code, words):
    mock, clean = quiet()
    data, hit = transmitting(mock.visibilities, where, flux)
    solution = solve(mock, data, checks=["band_means"])
    assert (clean.warning_codes, solution.warning_codes) == ((), (code,))
    assert warns(solution, words)
    assert (np.isnan(solution.antenna_gains()) == hit[..., None]).all()
    assert_near_truth(solution, mock)
    assert np.nanmax(errors_of(solution) / errors_of(clean)) < 1.5


def test_a_burst_is_told_from_gains_that_change_in_time():
    rng = np.random.default_rng(1)
    changing = {"amplitude": rng.uniform(0.5, 1.5, (12, 1)), "tip": np.c_[[0.1] * 9 + [-0.1] * 3]}
    mock = simulate(3, integrations=12, channels=4, tilt=0.05, **changing)
    data, hit = mock.visibilities, np.arange(12) == 4
    values = data.data + 20 * hit[:, None, None] * (data.pairs[:, 0] != data.pairs[:, 1])
    solution = solve(mock, attrs.evolve(data, data=values), gains=bc.IndependentGains(), checks=[])
    assert (np.isnan(solution.amplitude) == hit[:, None]).all()
    assert_near_truth(solution, mock)


@pytest.mark.parametrize("solver", [bc.SkySolver(), bc.RedundantSolver()])
def test_a_burst_is_found_in_data_that_come_with_their_relative_gains(solver):
    case = observe(0, grid(3), times=SHAPE[0], channels=SHAPE[1])
    data = attrs.evolve(case.visibilities, data=case.visibilities.data / products(case))
    data, hit = transmitting(data, np.s_[4:7, 3:13], 20)
    relative = np.repeat(case.gains, SHAPE[0], axis=0)
    case = case.changed(data=data.data * products(case), relative_gains=relative)
    solution = attrs.evolve(
        case.calibrator(bc.FittedEnvelopes()),
        solver=solver,
        noise=bc.AutomaticNoise(),
        sampler=QUICK,
        checks=[],
    ).calibrate(case.visibilities)
    assert solution.warning_codes == ("interference",)
    assert (np.isnan(solution.antenna_gains()) == hit[..., None]).all()
    assert case.rms(solution) < 0.1


def products(case):
    first, second = np.triu_indices(case.gains.shape[2], 1)
    return case.gains[..., first] * case.gains[..., second].conj()
