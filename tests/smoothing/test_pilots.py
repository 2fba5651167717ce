"""A large array, whose shared variances are learned from a few of its feeds."""

import numpy as np

import bayescal as bc
from bayescal.smoothing import spectra
from tests.raw_mocks import gain_ratios
from tests.smoothing.nights import PLAIN, Night


def with_echoes(night, delays):
    """Give reflections to some feeds that lie between the 24 pilots, which are evenly spread."""
    factors = np.ones(night.truth.shape[1:], complex)
    others = np.setdiff1d(range(52), np.linspace(0, 51, 24).astype(int))[: len(delays)]
    factors[:, others] += 0.02 * np.exp(2j * np.pi * np.outer(night.axes.freqs, delays))
    return night.times(factors)


def test_pilots_give_the_gains_that_all_feeds_would(tmp_path, monkeypatch):
    night = with_echoes(Night.of(antennas=52, times=1, channels=132), [3e-6])
    gains, autos = night.write(tmp_path)
    one, two = (
        bc.Smoother().smooth(gains, tmp_path / str(count), autos=[autos], workers=count)
        for count in (1, 2)
    )
    np.testing.assert_array_equal(one.gains("ee"), two.gains("ee"))
    monkeypatch.setattr(spectra, "_PILOTS", 52)
    full = bc.Smoother().smooth(gains, tmp_path / "all", autos=[autos])
    factors = (each.decisions["causal_log_bayes_factor"] for each in (one, full))
    assert 0 < np.divide(*factors) < 0.9
    assert night.ripple_error(one.gains("ee")) < 1.2 * night.ripple_error(full.gains("ee"))
    changes = np.abs(gain_ratios(one.gains("ee"), full.gains("ee")) - 1) / full.errors("ee")
    assert np.sqrt(np.mean(changes**2)) < 0.3


def test_all_feeds_vote_if_no_pilot_has_a_reflection(tmp_path):
    delays = np.linspace(0.8e-6, 2e-6, 8)
    night = with_echoes(Night.of(PLAIN, antennas=52, times=1, channels=132), delays)
    found = night.smoothed(tmp_path)
    assert found.decisions["causal_sign"] == 1
    listed = sorted(each["delay_s"] for each in found.reflections[:8])
    np.testing.assert_allclose(listed, delays, rtol=0.01)
