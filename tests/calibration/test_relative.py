"""Relative gains and automatic flags, against injected truths and a general optimiser."""

import statistics

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import bayescal as bc
from bayescal.formats.dataset import Dataset
from bayescal.formats.reading import offline
from bayescal.reduction.flagging.interference import running_median, spikes
from bayescal.reduction.relative.delays import Delays
from tests.mocks import QUICK, read_uvdata, write_uvdata
from tests.raw_mocks import (
    Placed,
    gain_error,
    redundant_chi2,
    redundant_groups,
    simulate_raw,
    split_core,
    split_in_time,
)

FOUR = ("ee", "nn", "en", "ne")


def absolute(solution, mock, pol="ee"):
    return bc.Calibrator(sky=mock.true_sky, sampler=QUICK).calibrate(solution.visibilities(pol))


def test_no_optimiser_finds_a_lower_chi2(tmp_path):
    mock = simulate_raw(tmp_path, array=bc.HexArray(side=3), integrations=1, channels=16)
    found = bc.RelativeCalibrator().calibrate(tmp_path / "data.uvh5").gains("ee")
    uvdata, channel = read_uvdata(tmp_path / "data.uvh5"), 5
    groups = redundant_groups(uvdata)
    pairs = np.array([pair for group in groups for pair in group])
    index = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    data = np.array([uvdata.get_data(p, q, "ee")[0, channel] for p, q in pairs])
    autos = np.array([uvdata.get_data(p, p, "ee")[0, channel].real for p in range(19)])

    def misfit(x):
        gains, values = np.split(x.view(complex), [19])
        model = gains[pairs[:, 0]] * gains[pairs[:, 1]].conj() * values[index]
        return ((data - model) / np.sqrt(autos[pairs].prod(axis=1))).view(float)

    true = mock.antenna_gains("ee")[0, channel]
    values = (data / true[pairs[:, 0]] / true[pairs[:, 1]].conj())[np.unique(index, True)[1]]
    best = 2 * least_squares(misfit, np.r_[true, values].view(float), x_scale="jac").cost
    ours = redundant_chi2(tmp_path / "data.uvh5", "ee", found)[0, channel]
    assert ours == pytest.approx(best, rel=1e-3)


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), delay=st.floats(0, 1.5e-6), flipped=st.floats(0, 0.5))
def test_any_delays_and_flips_are_found_from_no_guess(seed, delay, flipped, tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    simulate_raw(folder, seed, effects={"seed": seed, "max_delay": delay, "flipped": flipped})
    solution = bc.RelativeCalibrator().calibrate(folder / "data.uvh5")
    assert solution.flagged_antennas("ee") == {}
    assert solution.chi2("ee").mean() == pytest.approx(1, abs=0.04)


@given(delay=st.floats(-2e-6, 2e-6), offset=st.floats(-3, 3), gap=st.integers(0, 20))
def test_a_delay_is_fitted_across_a_gap(delay, offset, gap):
    freqs = 150e6 + 2e5 * np.arange(64)
    spectrum = np.exp(1j * (2 * np.pi * delay * freqs + offset))
    kept = np.abs(np.arange(64) - 30) >= gap
    found = Delays.fit((spectrum * kept)[None], freqs)
    np.testing.assert_allclose(found.phasors(freqs)[0], spectrum, atol=1e-4)


def test_spikes_are_told_from_a_bumpy_bandpass():
    channels = np.arange(128)
    smooth = 0.2 * np.exp(-(((channels - 60) / 3) ** 2)) + 0.02 * np.sin(channels / 1.5)
    noisy = smooth + np.random.default_rng(0).normal(0, 1e-3, 128)
    assert not spikes(noisy[None], 0.01).any()
    noisy[[20, 90, 91, 92]] += 0.3
    assert np.flatnonzero(spikes(noisy[None], 0.01)).tolist() == [20, 90, 91, 92]


def test_each_fault_is_flagged_for_its_reason(tmp_path):
    effects = {
        "dead": [3],
        "uncorrelated": [11],
        "cross_polarised": [18],
        "non_redundant": [25],
        "displacement": 4,
        "interference": [161e6, 163e6],
    }
    simulate_raw(tmp_path, effects=effects, pols=FOUR, integration_time=60)
    solution = bc.RelativeCalibrator().calibrate(tmp_path / "data.uvh5")
    for pol in ("ee", "nn"):
        assert solution.flagged_antennas(pol) == {
            3: "dead",
            11: "uncorrelated",
            18: "cross-polarised",
            25: "non-redundant",
        }
        assert (
            solution.flagged_samples(pol)
            == np.where(np.isin(range(24), [5, 15]), "interference", "")
        ).all()
        assert np.isfinite(solution.gains(pol)).sum() == 2 * 22 * 33
    assert "(dead): 3." in repr(solution)

    trusting = bc.RelativeCalibrator(flag_antennas=False, flag_interference=False)
    assert 25 not in trusting.calibrate(tmp_path / "data.uvh5").flagged_antennas("ee")


def test_an_untied_antenna_is_named(tmp_path):
    places = np.r_[bc.HexArray(side=3).antennas().positions[:, :2], [[101.3, 47.9]]]
    simulate_raw(tmp_path, array=Placed(places))
    solution = bc.RelativeCalibrator().calibrate(tmp_path / "data.uvh5")
    assert solution.flagged_antennas("ee") == {19: "untied"}
    assert solution.to_uvcal().flag_array.all(axis=(1, 2, 3)).nonzero()[0].tolist() == [19]


@pytest.mark.parametrize("array", [bc.HexArray(side=4), split_core()], ids=["two", "three"])
def test_all_phase_degeneracies_are_solved_against_the_sky(array, tmp_path):
    mock = simulate_raw(tmp_path, array=array, integration_time=60, tip=0.05, tilt=-0.1)
    relative = bc.RelativeCalibrator().calibrate(tmp_path / "data.uvh5")
    solution, truth = absolute(relative, mock), mock.antenna_gains("ee")
    assert (solution.samples.subarray_phases is None) == isinstance(array, bc.HexArray)
    assert solution.warnings == ()
    # One gain's noise is that of a baseline over the root of the power on all its baselines.
    sigma = np.sqrt(2 * bc.RadiometerNoise().variance(mock.visibilities).mean())
    floor = sigma / np.sqrt(36 * np.mean(np.abs(mock.truth["ee"].data) ** 2))
    assert gain_error(solution.antenna_gains(), truth) < 1.5 * floor

    # The same gains from a file, as hera_cal would give them, lead to the same answer.
    with offline():
        relative.to_uvcal().write_calh5(str(tmp_path / "relative.calh5"))
    data = bc.read_visibilities(tmp_path / "data.uvh5", gains=tmp_path / "relative.calh5")
    again = bc.Calibrator(sky=mock.true_sky, sampler=QUICK).calibrate(data)
    assert gain_error(again.antenna_gains(), solution.antenna_gains()) < floor / 10


def test_files_share_their_degeneracies_though_an_antenna_drops_out(tmp_path):
    mock = simulate_raw(tmp_path, integrations=6, integration_time=30)
    parts = split_in_time(tmp_path / "data.uvh5", 3)
    uvdata = read_uvdata(parts[1])
    uvdata.flag_array[(uvdata.ant_1_array == 0) | (uvdata.ant_2_array == 0)] = True
    parts[1].unlink()
    write_uvdata(uvdata, parts[1])
    gains = bc.RelativeCalibrator().calibrate(parts[::-1]).gains("ee")
    assert np.isnan(gains[..., 0]).all(axis=1).tolist() == [0, 0, 1, 1, 0, 0]
    ratios = (gains / mock.antenna_gains("ee"))[..., 1:]
    changes = (ratios / ratios.mean(axis=0)).mean(axis=1)
    assert np.abs(changes - 1).max() < 0.04


def reordered(uvdata):
    uvdata.conjugate_bls(np.arange(0, uvdata.Nblts, 3))
    uvdata.reorder_blts("baseline")
    uvdata.reorder_freqs(channel_order="-freq")


def rescaled(uvdata):
    uvdata.data_array *= 1e12


def phased(uvdata):
    uvdata.phase_to_time(float(uvdata.time_array[0]))


@pytest.mark.parametrize("change", [reordered, rescaled, phased])
def test_other_forms_of_a_file_give_its_gains(change, tmp_path):
    simulate_raw(tmp_path, pols=FOUR, array=bc.HexArray(side=3))
    uvdata = read_uvdata(tmp_path / "data.uvh5")
    with offline():
        change(uvdata)
    found, expected = (
        bc.RelativeCalibrator().calibrate(path).gains("nn")
        for path in (write_uvdata(uvdata, tmp_path / "other.uvh5"), tmp_path / "data.uvh5")
    )
    np.testing.assert_allclose(
        found / np.abs(found).mean(), expected / np.abs(expected).mean(), atol=2e-3
    )


@pytest.mark.parametrize("summed", [False, True])
def test_averaging_by_baseline_as_means_or_as_sums(summed, tmp_path):
    mock = simulate_raw(tmp_path, integrations=4, channel_width=5e4)
    uvdata = read_uvdata(tmp_path / "data.uvh5")
    lengths = np.linalg.norm(uvdata.uvw_array, axis=1)
    short = np.flatnonzero((lengths > 0) & (lengths < 30))
    early, late = short.reshape(2, 2, -1).swapaxes(0, 1).reshape(2, -1)
    for values in (uvdata.data_array, uvdata.time_array, uvdata.lst_array):
        values[early] = (values[early] + values[late]) / 2
    uvdata.data_array[early] *= 1 + summed
    uvdata.integration_time[early] *= 2
    with offline():
        uvdata.select(blt_inds=np.setdiff1d(np.arange(uvdata.Nblts), late), run_check=False)
    uvdata.Ntimes = 6
    solution = bc.RelativeCalibrator().calibrate(write_uvdata(uvdata, tmp_path / "bda.uvh5"))
    assert ("are sums" in repr(solution)) == summed
    assert np.nanmean(solution.chi2("ee")) == pytest.approx(1, abs=0.1)
    found = absolute(solution, mock).antenna_gains()
    assert np.nanmean(np.abs(found / mock.antenna_gains("ee"))) == pytest.approx(1, abs=0.02)

    uvdata.flag_array[:] = True
    uvdata.time_array += 0.01
    both = Dataset.open([tmp_path / "bda.uvh5", write_uvdata(uvdata, tmp_path / "flagged.uvh5")])
    assert both.files.files[0].summed == summed


def test_files_that_cannot_be_solved_say_why(tmp_path):
    simulate_raw(tmp_path, array=bc.HexArray(side=2))
    data, uvdata = tmp_path / "data.uvh5", read_uvdata(tmp_path / "data.uvh5")
    with pytest.raises(bc.InputError, match="same times and channels"):
        bc.RelativeCalibrator().calibrate([data, write_uvdata(uvdata, tmp_path / "twin.uvh5")])
    with pytest.raises(bc.InputError, match="no unflagged autocorrelations"):
        bc.RelativeCalibrator().calibrate(tmp_path / "model.uvh5")
    averaged = attrs.evolve(bc.scenario("low"), sky=bc.SyntheticSources(min_flux=5), missing=())
    averaged.run().write(tmp_path / "averaged")
    with pytest.raises(bc.InputError, match="averaged already"):
        bc.RelativeCalibrator().calibrate(tmp_path / "averaged/data.uvh5")


def test_gains_of_phased_data_do_not_absorb_the_heights(tmp_path):
    places = bc.HexArray(side=3).antennas().positions[:, :2]
    heights = np.random.default_rng(0).normal(0, 0.1, 19)
    simulate_raw(tmp_path, array=Placed(places, heights), integrations=1)
    uvdata = read_uvdata(tmp_path / "data.uvh5")
    with offline():
        phased(uvdata)
    path = write_uvdata(uvdata, tmp_path / "phased.uvh5")
    found, drifting = (
        redundant_chi2(each, "ee", bc.RelativeCalibrator().calibrate(each).gains("ee")).sum()
        for each in (path, tmp_path / "data.uvh5")
    )
    assert found == pytest.approx(drifting, rel=0.01)


@pytest.mark.parametrize("count", [10, 19, 20, 21, 60])
def test_a_running_median_may_be_wider_than_its_values(count):
    values = np.random.default_rng(count).normal(size=count).tolist()
    mirrored = values + values[-2:0:-1]
    expected = [
        statistics.median(mirrored[(centre + step) % len(mirrored)] for step in range(-20, 21))
        for centre in range(count)
    ]
    assert running_median(np.array(values), 41).tolist() == expected
