"""Gain models that add, the fitted delay of a reflection, and the check against free gains."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import bayescal as bc
from bayescal import testing
from bayescal.config.components import Builder, describe
from bayescal.config.configuration import Configuration
from bayescal.gains.shapes import band_limited
from tests import mocks

FREQS = 160e6 + 4e5 * np.arange(24)
RIPPLE = 0.8 * np.exp(0.02 * np.cos(2 * np.pi * 430e-9 * FREQS + 1) + 0.01 * (FREQS - 165e6) / 5e6)
SMOOTH = bc.DelayGains() + bc.PolynomialGains(degree=1)


@pytest.fixture(scope="module")
def mock():
    tip = 0.1 + 2 * np.pi * 2e-9 * (FREQS - 165e6)
    return mocks.simulate(
        channels=24, channel_width=4e5, averaged=True, amplitude=RIPPLE, tip=tip, tilt=-0.05
    )


def solve(mock, gains):
    return bc.Calibrator(sky=mock.true_sky, gains=gains).calibrate(mock.visibilities)


@given(limit=st.floats(0, 20), x=st.lists(st.floats(-1, 1), min_size=2, max_size=30))
def test_band_limited_modes_have_a_sinc_covariance(limit, x):
    modes = band_limited(np.array(x), limit)
    expected = np.sinc(2 * limit * np.subtract.outer(x, x))
    np.testing.assert_allclose(modes @ modes.T, expected, atol=2e-3)


@pytest.mark.parametrize(
    "model",
    [
        bc.DelayGains(),
        bc.BandLimitedGains(min_period="10 min", slope_std=0.01),
        SMOOTH + bc.ReflectionGains(delay="300 ns"),
        bc.FourierGains(mean=2) + bc.DriftingGains(base=bc.DelayGains()),
    ],
)
def test_terms_and_sums_keep_the_contract(model, tmp_path):
    testing.check_gains(model)
    assert Builder(tmp_path).structure(describe(model), bc.GainModel) == model


def test_a_list_in_toml_is_a_sum(files, tmp_path):
    (tmp_path / "sum.toml").write_text('gains = ["delay", { kind = "polynomial", degree = 1 }]')
    assert (
        Configuration.read(tmp_path / "sum.toml").calibrator(models=(files / "model.uvh5",)).gains
        == SMOOTH
    )


def test_free_modes_absorb_coarser_ones_and_refuse_crossing_ones(mock):
    axes = mock.visibilities.axes
    basis = (bc.PolynomialGains() + bc.FreeGains()).basis(axes)
    assert [modes.shapes.shape[2] for modes in basis.log_amplitude] == [24, 2]
    with pytest.raises(bc.InputError, match="cannot be added"):
        (bc.FreeGains() + bc.IndependentGains(base=SMOOTH)).basis(axes)


def test_a_stiff_model_is_named_and_the_right_one_wins(mock):
    right, free = (
        solve(mock, SMOOTH + bc.ReflectionGains(delay="430 ns")),
        solve(mock, bc.FreeGains()),
    )
    mocks.assert_near_truth(right, mock)
    assert right.warnings == ()
    assert right.log_evidence > free.log_evidence + 100
    for stiff in (SMOOTH, SMOOTH + bc.ReflectionGains(delay="200 ns")):
        assert mocks.warns(solve(mock, stiff), "The data reject the gain model")


def test_a_fitted_delay_against_a_grid_of_fixed_ones(mock):
    prior = bc.Uniform(low="100 ns", high="1000 ns")
    fitted = solve(mock, SMOOTH + bc.ReflectionGains(delay=prior))
    mean, std = fitted.hyperparameters["reflection.delay"]
    assert abs(mean - 430e-9) < 4 * std
    assert fitted.warnings == ()
    delays = mean + std * np.linspace(-4, 4, 7)
    heights = np.array(
        [solve(mock, SMOOTH + bc.ReflectionGains(delay=d)).log_evidence for d in delays]
    )
    assert fitted.log_evidence == pytest.approx(
        logsumexp(heights) + np.log(np.diff(delays)[0] / 900e-9), abs=0.2
    )
    spread = np.sqrt(np.cov(delays, aweights=np.exp(heights - heights.max()), ddof=0))
    assert std == pytest.approx(spread, rel=0.15)


def test_a_fitted_delay_can_be_simulated():
    model = bc.ReflectionGains(delay=bc.Uniform(low="100 ns", high="200 ns"))
    assert (
        np.ptp(attrs.evolve(mocks.SMALL, gains=model, amplitude=1).run(cache=mocks.CACHE).amplitude)
        > 0
    )
