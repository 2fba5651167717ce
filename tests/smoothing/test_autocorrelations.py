"""The autocorrelations as data: what they add, and when they are not believed."""

import attrs
import numpy as np
import pytest

import bayescal as bc
from tests.mocks import read_uvcal, summary_of
from tests.raw_mocks import gain_error, gain_ratios, simulate_raw
from tests.smoothing.nights import PLAIN, Night, errors_of, ripples


@pytest.mark.parametrize("sign", [1, -1])
def test_they_give_the_reflections_in_amplitude_and_phase(sign, tmp_path):
    night = Night.of()
    if sign < 0:
        night = attrs.evolve(night, truth=night.truth.conj(), gains=night.gains.conj())
    night.gains[:, np.random.default_rng(0).choice(128, 13, replace=False)] = np.nan
    found = night.smoothed(tmp_path)
    # The estimates alone know this part of the gains to 0.2%, and the reflections reach 2%.
    assert night.ripple_error(found.gains("ee")) < 2e-4
    assert found.decisions["causal_sign"] == sign
    assert found.decisions["bands"][0]["autos_trusted"] > 0.98
    strong = [each for each in found.reflections if each["strength"] > 0.005]
    assert len(strong) >= 8
    assert all(650e-9 < sign * each["delay_s"] < 1550e-9 for each in strong)


def test_strong_reflections_just_beyond_the_bandpass_of_a_narrow_band(tmp_path):
    effects = bc.RawEffects(max_reflection=0.02, reflection_delays=("250 ns", "600 ns"))
    night = Night.of(effects, antennas=30, times=2, channels=80, sky=0, noise=0.002)
    night = attrs.evolve(night, autos=np.abs(night.truth) ** 2)
    found = night.smoothed(tmp_path)
    assert (
        night.ripple_error(found.gains("ee"), 250e-9) < night.ripple_error(night.gains, 250e-9) / 3
    )
    assert found.decisions["bands"][0]["autos_trusted"] > 0.98


def test_errors_from_the_sky_are_left_out_and_allowed_for(tmp_path):
    night = Night.of(PLAIN, sky=0.1)
    found = night.smoothed(tmp_path)
    shapes = np.log(np.abs(found.gains("ee") / night.truth))
    shapes -= shapes.mean(axis=2, keepdims=True)
    assert (shapes - shapes.mean(axis=1, keepdims=True)).std() < 0.002
    error, pull = errors_of(found, night.truth)
    # They show no error of a phase's level or slope, so those are only allowed for.
    assert error < gain_error(night.gains, night.truth) / np.sqrt(2)
    assert 0.5 < pull < 2
    assert not found.reflections


def test_a_ripple_that_only_they_have_is_not_copied(tmp_path):
    night = Night.of(PLAIN)
    dirt = ripples(night.axes.freqs, 16, 0.01, (700e-9, 2000e-9), seed=5).real
    dirty = attrs.evolve(night, autos=night.autos * np.exp(2 * dirt))
    dirty.autos[:, [17, 60, 61]] *= 1.05
    found = dirty.smoothed(tmp_path)
    assert night.ripple_error(found.gains("ee")) < dirt.std() / 10
    assert found.decisions["bands"][0]["autos_trusted"] < 0.05


@pytest.mark.parametrize("autos", [False, True])
def test_estimates_that_are_the_same_at_all_times_count_once(autos, tmp_path):
    night = Night.of(PLAIN, channels=64, sky=0, noise=0.03)
    repeated = attrs.evolve(night, gains=night.gains[:1].repeat(len(night.gains), axis=0))
    found = repeated.smoothed(tmp_path, autos=autos)
    error, pull = errors_of(found, night.truth)
    assert error < 0.03 / 4
    assert pull < 2
    assert np.median(found.errors("ee")) < 0.03 / 2


def test_a_hot_receiver_does_not_move_its_gain(tmp_path):
    night = Night.of(PLAIN, sky=0.005)
    night.autos[..., 3] *= 2
    ratios = gain_ratios(night.smoothed(tmp_path).gains("ee"), night.truth)
    assert np.abs(ratios - 1).max() < 0.02


def test_they_tell_a_drift_from_a_changing_sky(tmp_path):
    night = Night.of(
        attrs.evolve(PLAIN, drift=0.02, drift_period=1500), times=48, channels=32, sky=0
    )
    rng, course = np.random.default_rng(4), np.linspace(-1, 1, 48)[:, None, None]
    night = attrs.evolve(night, gains=night.gains * np.exp(0.05 * course * rng.normal(size=16)))
    sizes = np.log(np.abs(night.smoothed(tmp_path).gains("ee") / night.truth))
    sizes -= sizes.mean(axis=2, keepdims=True)
    assert (sizes - sizes.mean(axis=0)).std() < 0.003


def test_a_reflection_that_turns_in_the_night_is_followed(tmp_path):
    night = Night.of(PLAIN, antennas=6, times=40, sky=0)
    turns = night.axes.freqs[:, None] * np.linspace(900e-9, 1900e-9, 6)
    night = night.times(
        1 + 0.02 * np.exp(2j * np.pi * turns + 0.5j * np.linspace(-1, 1, 40)[:, None, None])
    )
    # A constant reflection would err by 0.6%.
    assert errors_of(night.smoothed(tmp_path), night.truth)[0] < 0.001


@pytest.mark.parametrize("having", [1, 9])
def test_only_some_feeds_have_them(having, tmp_path):
    night = Night.of(antennas=10, sky=0.003)
    night.autos[..., having:] = 0
    found = night.smoothed(tmp_path)
    assert found.decisions["bands"][0]["without_autos"] == list(range(having, 10))
    assert f"For {10 - having} of 10 feeds" in repr(found)
    sizes = np.abs(found.gains("ee")[..., :having])
    first = attrs.evolve(night, truth=np.abs(night.truth[..., :having]))
    assert first.ripple_error(sizes) < 2e-4
    assert errors_of(found, night.truth)[0] < 0.01


def test_without_them_ripples_in_the_wedge_are_left_out_and_the_user_is_told(tmp_path):
    night = Night.of(PLAIN, times=1, channels=256, sky=0.05)
    found = night.smoothed(tmp_path, autos=False)
    assert (
        night.ripple_error(found.gains("ee"), 200e-9) < night.ripple_error(night.gains, 200e-9) / 4
    )
    assert "smoothed without autocorrelations" in repr(found)


def test_files_that_cannot_be_the_gains_own_are_refused(tmp_path, run):
    night, out = Night.of(PLAIN, antennas=3, channels=16), tmp_path / "out"
    gains, autos = night.write(tmp_path, in_jansky=True)
    status, printed = run("smooth", gains, "--autos", autos, "--out", out)
    assert (status, "is calibrated" in printed) == (2, True)
    (tmp_path / "later").mkdir()
    later = attrs.evolve(night, axes=attrs.evolve(night.axes, times=night.axes.times + 1))
    status, printed = run(
        "smooth", gains, "--autos", later.write(tmp_path / "later")[1], "--out", out
    )
    assert (status, "hold no autocorrelation" in printed) == (2, True)
    assert not list(out.glob("*"))


def test_the_command_takes_flags(tmp_path, run):
    night, out = Night.of(PLAIN, antennas=5, channels=32, sky=0), tmp_path / "out"
    night.gains[:, 8:12] *= 1.5
    night.autos[:, 8:12] *= 3
    (tmp_path / "flags.yaml").write_text("channel_flags: [[8, 11]]\nex_ants: [2]\n")
    gains, autos = night.write(tmp_path)
    command = ("smooth", gains, "--autos", autos, "--flags", tmp_path / "flags.yaml")
    status, printed = run(*command, "--flag-antenna", 77, "--no-report", "--out", out)
    assert (status, "[77] are to be flagged" in printed) == (0, True)
    expected = np.zeros(night.gains.shape, dtype=bool)
    expected[:, 8:12] = expected[..., 2] = True
    assert np.array_equal(read_uvcal(out / "gains.calh5").flag_array[..., 0].T, expected)
    assert errors_of(bc.SmoothGains.load(out), night.truth)[0] < 0.002


def test_a_result_carries_them_from_an_array_as_it_is_built(tmp_path, run):
    effects = {
        "reflection_delays": ("700 ns", "1500 ns"),
        "reflection_variation": 0.2,
        "weak_reflections": 5e-4,
        "position_error": "2 cm",
        "width_error": 0.01,
        "coupling": 0.002,
        "autocorrelation_sky": True,
        "autocorrelation_noise": True,
        "receiver_ripple": 0.015,
    }
    mock = simulate_raw(tmp_path, effects=effects, array=bc.HexArray(side=3), channels=64)
    relative, out = tmp_path / "relative", tmp_path / "out"
    assert run("relative", tmp_path / "data.uvh5", "--no-report", "--out", relative)[0] == 0
    (tmp_path / "data.uvh5").unlink()
    assert run("smooth", relative, "--no-report", "--out", out)[0] == 0
    assert summary_of(out)["smoothing_decisions"]["bands"][0]["without_autos"] == []

    def ripple(gains):
        """What all feeds share is arbitrary in relative gains, so it is taken out."""
        sizes = np.abs(gains / mock.antenna_gains("ee"))
        night = Night(axes=mock.visibilities.axes, truth=1, gains=None, autos=None)
        return night.ripple_error(sizes / np.nanmean(sizes, axis=2, keepdims=True))

    blind = bc.Smoother(autocorrelations=False).smooth(out, tmp_path / "blind").gains("ee")
    assert ripple(bc.SmoothGains.load(out).gains("ee")) < min(5e-4, ripple(blind) / 5)
