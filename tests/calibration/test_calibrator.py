"""Whole calibrations against injected truths, and their invariances."""

import gc
import pickle
import weakref

import attrs
import numpy as np
import pytest
from astropy import units as u
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal import metrics
from bayescal.reduction.averaging import flattened
from tests import mocks
from tests.mocks import (
    assert_near_truth,
    assert_same_gains,
    small_mock,
    small_solution,
    solve,
    warns,
)

FEW = settings(max_examples=4)


def test_recovers_the_truth_with_honest_errors_and_no_warnings():
    mock, solution = small_mock(), small_solution()
    assert_near_truth(solution, mock)
    assert (
        0.3 < metrics.mahalanobis_per_parameter(solution, mock.amplitude, mock.tip, mock.tilt) < 2.5
    )
    assert solution.reduced_chi2 == pytest.approx(1, abs=0.2)
    mean, std = solution.hyperparameters["fitted_diffuse.rms"]
    assert abs(mean - mocks.SMALL.missing[0].rms * (150 / 164) ** -2.6) < 4 * std
    assert solution.warnings == ()


def test_a_solved_block_frees_its_cache_without_waiting_for_the_collector():
    mock, cache = small_mock(), bc.Cache()
    calibrator = mocks.calibrator(mock.known_sky, sampler=mocks.HASTY, max_baseline=15)
    gc.disable()
    try:
        calibrator.calibrate(mock.visibilities, cache=cache)
        cache = weakref.ref(cache)
        assert cache() is None
    finally:
        gc.enable()


def test_a_perfect_model_needs_no_fitted_sky():
    mock = small_mock()
    solution = bc.Calibrator(sky=mock.true_sky).calibrate(mock.visibilities)
    assert_near_truth(solution, mock)
    assert (solution.amplitude_std < small_solution().amplitude_std / 10).all()
    assert solution.warnings == ()


@FEW
@given(exponent=st.floats(-6, 6), tip=st.floats(-3, 3), tilt=st.floats(-3, 3))
@example(exponent=-6, tip=0.3, tilt=-0.26)
@example(exponent=6, tip=-2.5, tilt=1.0)
def test_scaling_the_data_scales_the_answer(exponent, tip, tilt):
    data, reference = small_mock().visibilities, small_solution()
    factor = 10**exponent * np.exp(-1j * data.antennas.baselines(data.pairs)[:, :2] @ [tip, tilt])
    solution = solve(small_mock(), attrs.evolve(data, data=data.data * factor))
    np.testing.assert_allclose(solution.amplitude, 10**exponent * reference.amplitude, rtol=1e-3)
    np.testing.assert_allclose(
        solution.amplitude_std, 10**exponent * reference.amplitude_std, rtol=0.02
    )
    # The slopes are only defined up to a reciprocal vector, so compare what they do to the data.
    np.testing.assert_allclose(solution.calibrated(), reference.calibrated(), rtol=2e-3)
    assert solution.warnings == ()


@FEW
@given(seed=st.integers(0, 1000))
def test_order_and_direction_of_baselines_do_not_matter(seed):
    data, rng = small_mock().visibilities, np.random.default_rng(seed)
    order, flip = rng.permutation(len(data.pairs)), rng.random(len(data.pairs)) < 0.5
    changed = attrs.evolve(
        data,
        pairs=np.where(flip[:, None], data.pairs[:, ::-1], data.pairs)[order],
        data=np.where(flip, data.data.conj(), data.data)[..., order],
        nsamples=data.nsamples[..., order],
    )
    assert_same_gains(solve(small_mock(), changed), small_solution())


@FEW
@given(seed=st.integers(0, 1000), fraction=st.floats(0.05, 0.6))
def test_what_lies_under_random_flags_does_not_matter(seed, fraction):
    data = small_mock().visibilities
    flags = np.random.default_rng(seed).random(data.data.shape) < fraction
    flagged = attrs.evolve(data, nsamples=data.nsamples * ~flags)
    solution = solve(small_mock(), flagged)
    assert_near_truth(solution, small_mock())
    assert_same_gains(
        solve(small_mock(), attrs.evolve(flagged, data=np.where(flags, 1e9j, data.data))),
        solution,
        1e-6,
    )


def test_averaged_data_give_the_answer_of_their_members():
    data, reference = small_mock().visibilities, small_solution()
    averaged = mocks.simulate(averaged=True).visibilities
    columns = (
        np.abs(averaged.antennas.baselines(averaged.pairs)[1:, None] - reference.sky.baselines)
        .sum(axis=2)
        .argmin(axis=1)
    )
    values = np.dstack([data.data[..., :1], reference.sky.data[..., columns]])
    assert_same_gains(solve(small_mock(), attrs.evolve(averaged, data=values)), reference)


@pytest.mark.parametrize(
    "size", [{"integrations": 1}, {"channels": 1, "amplitude": 0.8, "tip": 0.1, "tilt": -0.1}]
)
def test_one_integration_or_one_channel(size):
    mock = mocks.simulate(**size)
    solution = solve(mock)
    assert_near_truth(solution, mock)
    assert solution.warnings == ()


def test_gaps_in_time_and_uneven_channels():
    data, times, freqs = small_mock().visibilities, [0, 1, 4, 5], [0, 1, 4]
    cut = attrs.evolve(
        data,
        axes=data.axes.select(times, freqs),
        data=data.data[times][:, freqs],
        nsamples=data.nsamples[times][:, freqs],
    )
    kept = np.isin(np.arange(6), times)[:, None, None] & np.isin(np.arange(5), freqs)[:, None]
    solution, flagged = (
        solve(small_mock(), cut),
        solve(small_mock(), attrs.evolve(data, nsamples=data.nsamples * kept)),
    )
    assert np.isnan(flagged.amplitude[0, [2, 3]]).all()
    difference = mocks.gains_of(solution) - mocks.gains_of(flagged)[..., freqs]
    assert np.abs(difference / mocks.errors_of(solution)).max() < 0.05


@pytest.mark.parametrize(
    "noise",
    [bc.AutocorrelationNoise(), bc.TimeDifferenceNoise(), bc.RadiometerNoise(amplitude=0.81)],
)
def test_each_noise_model_finds_the_injected_noise(noise):
    solution = solve(small_mock(), noise=noise)
    assert solution.hyperparameters["noise_scale"][0] == pytest.approx(1, abs=0.12)
    assert_near_truth(solution, small_mock())


def test_without_autocorrelations_the_noise_comes_from_time_differences():
    data = small_mock().visibilities
    bare = attrs.evolve(data, nsamples=data.nsamples * np.not_equal(*data.pairs.T))
    assert_same_gains(
        solve(small_mock(), bare), solve(small_mock(), noise=bc.TimeDifferenceNoise())
    )
    single = attrs.evolve(
        bare, axes=data.axes.select(times=slice(1)), data=bare.data[:1], nsamples=bare.nsamples[:1]
    )
    with pytest.raises(bc.InputError, match="radiometer"):
        solve(small_mock(), single)


@attrs.frozen(kw_only=True)
class Listed(bc.Array):
    positions: np.ndarray

    def antennas(self):
        return bc.Antennas(
            site=bc.HexArray().site,
            numbers=np.arange(len(self.positions)),
            positions=self.positions,
        )


def test_a_line_of_antennas_gives_its_one_slope():
    along = np.array([0.8, 0.6, 0])
    mock = mocks.simulate(
        array=Listed(positions=np.outer(np.arange(6) * 14.6, along)),
        max_baseline=45,
        tip=0.08,
        tilt=0.06,
    )
    solution = solve(mock)
    assert_near_truth(solution, mock)
    assert warns(solution, "cannot be measured")


@pytest.mark.parametrize("flattened_by_gains", [False, True])
def test_position_errors_and_antennas_off_the_plane(flattened_by_gains):
    offsets = np.random.default_rng(0).normal(0, 1, (19, 3)) * [0.01, 0.01, 0.1]
    positions = bc.HexArray(side=3).antennas().positions + offsets
    sources = [*mocks.SMALL.sky[1:], bc.PointSource(ra="163 deg", dec="-33 deg", flux=100)]
    mock = mocks.simulate(
        array=Listed(positions=positions), sky=sources, missing=[], max_baseline=29.5
    )
    data = mock.visibilities
    if flattened_by_gains:
        rise = positions[:, 2] - flattened(data.antennas).positions[:, 2]
        phases = np.exp(-2j * np.pi * np.outer(data.axes.freqs, rise) / 299792458)
        data = attrs.evolve(data, relative_gains=np.broadcast_to(phases, (6, *phases.shape)))
    solution = bc.Calibrator(sky=sources, beam=mocks.SMALL.beam).calibrate(data)
    np.testing.assert_allclose(solution.amplitude, mock.amplitude, rtol=3e-3)
    np.testing.assert_allclose([solution.tip, solution.tilt], [mock.tip, mock.tilt], atol=3e-4)


def test_an_array_component_replaces_wrong_positions_in_the_header():
    data = small_mock().visibilities
    wrong = attrs.evolve(
        data, antennas=attrs.evolve(data.antennas, positions=1.3 * data.antennas.positions)
    )
    assert_same_gains(solve(small_mock(), wrong, array=bc.HexArray(side=3)), small_solution())
    with pytest.raises(bc.InputError, match="latitude"):
        solve(small_mock(), array=bc.HexArray(side=3, latitude="20 deg"))


def test_dual_annealing_finds_the_same_peak():
    assert_same_gains(solve(small_mock(), optimiser="dual_annealing"), small_solution(), 0.1)


def test_a_free_spectral_index_is_recovered():
    mock = mocks.simulate(
        missing=[bc.RandomField(seed=4, index=-1.2, index_scatter=0)],
        amplitude=1,
        gains=bc.FourierGains(),
    )
    term = bc.FittedDiffuse(spectrum=bc.PowerLaw(bc.Uniform(low=-5, high=1)))
    solution = solve(mock, sky=(mock.known_sky, term), gains=bc.FourierGains())
    mean, std = solution.hyperparameters["fitted_diffuse.index"]
    assert std < 0.5
    assert mean == pytest.approx(-1.2, abs=3.5 * std)


def test_a_fitted_hyperparameter_widens_the_error_bars():
    mock = small_mock()
    loose, tight = (
        solve(mock, sky=(mock.known_sky, bc.FittedDiffuse(rms=rms)))
        for rms in (bc.LogNormal(median=12 * u.K, sigma=1), 3 * u.K)
    )
    assert "fitted_diffuse.rms" not in tight.hyperparameters
    assert (loose.tip_std > 1.5 * tight.tip_std).all()
    assert loose.log_evidence > tight.log_evidence + 10


def test_low_signal_to_noise_adapts_or_warns():
    mock = mocks.simulate(noise=bc.RadiometerNoise(system_temperature=2.5e6))
    solution = solve(mock)
    assert (
        solution.diagnostics.get("sampler_adaptations") or solution.diagnostics["sampler_tempered"]
    )
    assert (
        warns(solution, "sampler has not converged")
        or solution.diagnostics["effective_samples"] >= 150
    )
    assert warns(solution, "rival peak")


def test_a_block_beyond_the_memory_limit_is_refused():
    with pytest.raises(bc.InputError, match="max-baseline"):
        solve(small_mock(), memory_limit="2 MB")


def test_needs_a_known_sky():
    with pytest.raises(bc.InputError, match="no known sky"):
        bc.Calibrator(sky=mocks.FITTED)


def test_is_picklable_and_evolvable():
    calibrator = bc.Calibrator(
        sky=[bc.SyntheticDiffuse(), *mocks.FITTED], beam=bc.AiryBeam(diameter=1450 * u.cm)
    )
    assert pickle.loads(pickle.dumps(calibrator)) == attrs.evolve(
        calibrator, beam=bc.AiryBeam(diameter=14.5)
    )
