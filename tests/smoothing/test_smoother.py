"""Smooth gains against the truth behind noisy ones."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.smoothing.reflections import DelayTransform
from tests.mocks import read_uvcal, summary_of
from tests.raw_mocks import gain_ratios, noisy_gains, write_gains
from tests.smoothing.nights import PLAIN, errors_of, ripples


def smoothed(folder, axes, gains, **options):
    path = write_gains(folder / "noisy.calh5", axes, gains)
    return bc.Smoother(**options).smooth(path, folder / "out", overwrite=True)


@given(
    delay=st.floats(6e-7, 3.5e-6),
    sign=st.sampled_from([-1, 1]),
    phase=st.floats(0, 6),
    seed=st.integers(0, 99),
)
def test_any_clear_reflection_is_listed(delay, sign, phase, seed):
    freqs, rng = 1e8 + 1e5 * np.arange(100), np.random.default_rng(seed)
    values = 0.02 * np.exp(2j * np.pi * sign * delay * freqs + 1j * phase)
    values = values + 0.3 * np.linspace(-1, 1, 100) ** 2 + rng.normal(0, 0.002, (100, 2)) @ [1, 1j]
    ((found,),) = DelayTransform(freqs).reflections(values[None], np.array([200 / 0.002**2]))
    assert found.delay == pytest.approx(sign * delay, abs=1e-8)
    assert abs(found.coefficient) == pytest.approx(0.02, abs=0.002)


def test_no_reflection_is_invented(tmp_path):
    axes, truth, gains = noisy_gains(PLAIN, antennas=150)
    found = smoothed(tmp_path, axes, gains)
    assert len(found.reflections) <= 3
    error, pull = errors_of(found, truth)
    assert error < 0.005
    assert 0.7 < pull < 1.4


@pytest.mark.parametrize("antennas", [8, 40])
def test_reflections_are_kept_and_leave_no_ghosts(antennas, tmp_path):
    effects = bc.RawEffects(max_reflection=0.05, reflection_delays=("400 ns", "2 us"))
    axes, truth, gains = noisy_gains(effects, antennas=antennas, noise=0.005)
    found = smoothed(tmp_path, axes, gains)
    error, pull = errors_of(found, truth)
    assert error < 0.005 / np.sqrt(2) / 2
    assert 0.7 < pull < 1.4
    numbers = [each["number"] for each in found.reflections if each["strength"] > 0.002]
    assert len(set(numbers)) == len(numbers) >= 0.75 * antennas


def test_a_steep_bandpass_a_drift_and_real_jumps(tmp_path):
    axes, truth, gains = noisy_gains(
        attrs.evolve(PLAIN, drift=0.03, drift_period=1200), antennas=12, times=90
    )
    x = np.linspace(-1, 1, 64)
    further = np.exp(-2 * x**4 + 0.2 * np.sin(7 * x))[:, None] * np.exp(
        1j * np.outer(x**2, range(12)) / 3
    )
    further = further * np.ones((90, 1, 1))
    further[50:, :, 3] *= -1.1
    further[:, 40:] *= 1.05
    found = smoothed(tmp_path, axes, gains * further)
    error, pull = errors_of(found, truth * further)
    assert error < 0.002
    # Without autocorrelations the errors are cautious.
    assert 0.5 < pull < 1.4
    common, *feeds = summary_of(tmp_path / "out")["smoothing"]
    assert common["jumps_hz"] == [axes.freqs[40]]
    assert [each["jumps_jd"] for each in feeds] == [[axes.times[50]] * (n == 3) for n in range(12)]
    assert all(300 < each["min_period_s"] < 5000 for each in feeds)


def test_only_narrow_gaps_are_bridged_and_flags_stay_unless_asked(tmp_path):
    axes, truth, gains = noisy_gains(PLAIN, antennas=10, channels=128)
    # One pure wave could be followed across any gap. These are too many for that.
    wiggles = np.exp(sum(ripples(axes.freqs, 10, 0.03, (5e-7, 1e-6), seed) for seed in range(9)))
    gains *= wiggles
    gains[:, [20, 21]] = gains[:, 60:100] = np.nan
    gains[0, 10, 2] *= 3
    found = smoothed(tmp_path, axes, gains)
    bridged = np.isfinite(found.gains("ee"))
    assert bridged[:, [20, 21]].all()
    assert not bridged[:, 68:92].any()
    assert errors_of(found, truth * wiggles)[1] < 1.4
    assert (np.isnan(gains) == read_uvcal(tmp_path / "out/gains.calh5").flag_array[..., 0].T).all()
    smoothed(tmp_path, axes, gains, unflag=True)
    assert (bridged != read_uvcal(tmp_path / "out/gains.calh5").flag_array[..., 0].T).all()


@pytest.mark.parametrize(("antennas", "times", "channels"), [(1, 1, 4), (2, 1, 16), (3, 5, 5)])
def test_tiny_and_noiseless_gains_come_back(antennas, times, channels, tmp_path):
    axes, truth, gains = noisy_gains(
        PLAIN, antennas=antennas, times=times, channels=channels, noise=0
    )
    assert errors_of(smoothed(tmp_path, axes, 1e-6 * gains), 1e-6 * truth)[0] < 1e-4


def test_an_antenna_that_the_first_files_header_lacks(tmp_path):
    axes, truth, gains = noisy_gains(PLAIN, antennas=5, times=4, noise=0.003)
    paths = [
        write_gains(tmp_path / f"{n}.calh5", axes.select(rows), gains[rows])
        for n, rows in enumerate((slice(2), slice(2, 4)))
    ]
    with offline():
        uvcal = read_uvcal(paths[0])
        uvcal.select(antenna_nums=[0, 1, 3, 4])
        uvcal.telescope._select_along_param_axis({"Nants": [0, 1, 3, 4]})
        uvcal.write_calh5(paths[0], clobber=True)
    found = bc.Smoother().smooth(paths, tmp_path / "out").gains("ee")
    assert np.isnan(found[:2, :, 2]).all()
    relative = (found / found[..., :1], truth / truth[..., :1])
    np.testing.assert_allclose(relative[0][2:], relative[1][2:], rtol=0.02)


def test_the_command_takes_files_of_any_order_and_keeps_the_feeds_tied(tmp_path, run):
    axes, truth, gains = noisy_gains(PLAIN, antennas=10, times=4)
    other = 1j * gains * np.exp(2j * np.pi * 30e-9 * axes.freqs)[:, None]
    paths = [
        write_gains(tmp_path / f"zen.{n}.calh5", axes.select(rows), gains[rows], other[rows])
        for n, rows in enumerate((slice(2, 4), slice(2)))
    ]
    status, printed = run("smooth", *paths, "--out", tmp_path / "out", "--per-file", "--calfits")
    assert (status, "10 gains are smoothed" in printed) == (0, True)
    found = bc.SmoothGains.load(tmp_path / "out")
    assert errors_of(found, truth)[0] < 0.005
    np.testing.assert_allclose(found.gains("nn") / found.gains("ee"), other / gains, atol=1e-3)
    assert np.allclose(read_uvcal(tmp_path / "out/unsmoothed.calh5").gain_array[..., 0].T, gains)
    assert read_uvcal(tmp_path / "out/gains-by-file/zen.1.gains.calfits").Ntimes == 2
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<img" in page
    assert "without autocorrelations" in page.split("verdict doubtful")[1].split("</")[0]
    assert (
        "is an input"
        in run("smooth", tmp_path / "out", "--out", tmp_path / "out", "--overwrite")[1]
    )


def test_hera_cals_gains_are_smoothed(shared, tmp_path):
    for name in ("hera_cal.abs", "omni"):
        found = bc.Smoother().smooth(
            shared / f"hera/zen.2458098.45361.{name}.calfits", tmp_path / name
        )
        before = np.abs(read_uvcal(tmp_path / name / "unsmoothed.calh5").gain_array[..., 0].T)
        assert np.nanmedian(np.abs(np.abs(found.gains("ee")) / before - 1)) < 0.06


@pytest.mark.parametrize("kept", [np.s_[:, 5], np.s_[3, 5:7], np.s_[:, ::8], np.s_[0]])
def test_a_feed_with_few_samples_gets_honest_errors_and_no_more_gains(kept, tmp_path):
    axes, truth, gains = noisy_gains(PLAIN, antennas=12, times=12, channels=48, noise=0.02)
    seen = np.zeros(axes.shape, dtype=bool)
    seen[kept] = True
    gains[~seen, 2] = np.nan
    found = smoothed(tmp_path, axes, gains, unflag=True)
    assert np.array_equal(np.isfinite(found.gains("ee")[..., 2]), seen)
    pulls = np.abs(gain_ratios(found.gains("ee"), truth) - 1) / found.errors("ee")
    assert np.sqrt(np.mean(pulls[seen, 2] ** 2)) < 2


def test_another_programs_scale_and_time_ranges_are_kept(tmp_path):
    axes, _, gains = noisy_gains(PLAIN, antennas=4, times=2, channels=16)
    uvcal, step = read_uvcal(write_gains(tmp_path / "a.calh5", axes, gains)), np.ptp(axes.times)
    uvcal.pol_convention, uvcal.integration_time = "sum", uvcal.integration_time / 6
    uvcal.time_range = np.c_[axes.times - step / 2, axes.times + step / 2 - 1e-9]
    uvcal.time_array = uvcal.lst_array = None
    with offline():
        uvcal.set_lsts_from_time_array()
        uvcal.write_calh5(str(tmp_path / "b.calh5"))
    bc.Smoother().smooth(tmp_path / "b.calh5", tmp_path / "out")
    found = read_uvcal(tmp_path / "out/gains.calh5")
    assert (found.gain_scale, found.pol_convention) == ("Jy", "sum")
    np.testing.assert_allclose(found.integration_time, 86_400 * step, rtol=1e-3)


def test_smoothing_a_result_by_any_route_gives_one_answer(files, tmp_path, run):
    first, second, third = (tmp_path / name for name in "abc")
    command = ("calibrate", files / "data.uvh5", "--model", files / "model.uvh5", "--pol", "nn")
    command += ("--method", "abscal", "--no-report", "--out", first)
    assert run(*command, "--calfits", "--per-file")[0] == 0
    assert run("smooth", first, "--per-file", "--no-report", "--out", second)[0] == 0
    bc.Smoother().smooth(second, third)
    assert run(*command, "--resume", "--smooth")[0] == 0
    expected = bc.SmoothGains.load(first)
    for found in map(bc.SmoothGains.load, (second, third)):
        np.testing.assert_allclose(found.errors("nn"), expected.errors("nn"), rtol=1e-4)
    np.testing.assert_array_equal(expected.gains("yy"), expected.gains("nn"))
    part = "gains-by-file/data.gains.calh5"
    for path in (first / "gains.calfits", first / part, second / part):
        np.testing.assert_allclose(
            read_uvcal(path).gain_array, read_uvcal(first / "gains.calh5").gain_array, rtol=1e-5
        )
    status, printed = run(*command, "--resume")
    assert (status, "undo the smoothing" in printed) == (2, True)
