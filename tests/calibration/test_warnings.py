"""Each way of being wrong has a warning, or an error."""

import attrs
import numpy as np
import pytest

import bayescal as bc
from bayescal import metrics
from bayescal.inference import optimise
from tests import mocks
from tests.mocks import HASTY, small_mock, solve, warns


def with_data(change, **options):
    data = small_mock().visibilities
    return solve(
        small_mock(),
        attrs.evolve(data, data=change(data.data.copy(), np.not_equal(*data.pairs.T))),
        **options,
    )


@pytest.mark.parametrize(
    ("factor", "words"), [(0.7, "noise is understated"), (1.5, "noise is overstated")]
)
def test_wrong_noise(factor, words):
    solution = with_data(lambda values, cross: np.where(cross, values, factor * values))
    assert warns(solution, words)
    assert solution.hyperparameters["noise_scale"][0] == pytest.approx(1 / factor, rel=0.15)
    mocks.assert_near_truth(solution, small_mock())


def test_conjugated_data():
    assert warns(with_data(lambda values, cross: values.conj(), sampler=HASTY), "conjugated")


def test_unrelated_model():
    other = mocks.simulate(sky=[bc.SyntheticDiffuse(seed=9)])
    solution = solve(other, small_mock().visibilities, sampler=HASTY)
    assert warns(solution, "unrelated") or warns(solution, "flux scale is unreliable")


def test_fitted_sky_that_rivals_the_known_one():
    mock = mocks.simulate(
        sky=[bc.SyntheticDiffuse(seed=1)], missing=[bc.RandomField(seed=2, fraction=3)]
    )
    assert warns(solve(mock, sampler=HASTY), "flux scale is unreliable")


@pytest.mark.parametrize("flux", [3e3, 1e5])
def test_bright_source_near_the_horizon(flux):
    source = bc.PointSource(ra="250 deg", dec="-20 deg", flux=flux)
    mock = mocks.simulate(
        missing=[*mocks.SMALL.missing, source], array=bc.HexArray(), averaged=True
    )
    solution = solve(mock)
    assert (
        solution.warnings
        or metrics.mahalanobis_per_parameter(solution, mock.amplitude, mock.tip, mock.tilt) < 2.5
    )


def test_interference_in_one_channel():
    def add(values, cross):
        values[:, 2, cross] += 3 * np.random.default_rng(0).standard_normal((6, cross.sum()))
        return values

    assert warns(with_data(add), "162.00 MHz")


def test_a_channel_of_pure_noise_is_flagged():
    def kill(values, cross):
        values[:, 2, cross] = (
            0.39 * np.random.default_rng(0).standard_normal((6, cross.sum(), 2)) @ [1, 1j]
        )
        return values

    solution = with_data(kill)
    assert warns(solution, "want of any signal")
    assert np.isnan(solution.amplitude[0]).tolist() == [False, False, True, False, False]


def test_gains_far_outside_their_prior():
    assert warns(solve(small_mock(), gains=bc.FourierGains(decay=100)), "from its prior")


def test_an_amplitude_outside_its_range_is_an_error():
    with pytest.raises(bc.InputError, match="prior range"):
        solve(small_mock(), gains=bc.FreeGains(min_amplitude=2, max_amplitude=3))


def test_an_optimiser_that_cannot_move(monkeypatch):
    monkeypatch.setattr(optimise, "_line_search", lambda *arguments: None)
    assert warns(solve(small_mock()), "optimiser has not converged")


@pytest.mark.parametrize("gains", [bc.FreeGains(), bc.DriftingGains()])
def test_a_channel_with_only_long_baselines_has_rival_peaks(gains):
    data = small_mock().visibilities
    lengths, nsamples = (
        np.linalg.norm(data.antennas.baselines(data.pairs), axis=1),
        data.nsamples.copy(),
    )
    nsamples[:, 2, (lengths > 0) & (lengths < 29)] = 0
    assert warns(
        solve(
            small_mock(),
            attrs.evolve(data, nsamples=nsamples),
            sky=small_mock().true_sky,
            gains=gains,
        ),
        "rival peak",
    )


def test_noisy_data_are_not_called_unrelated():
    mock = mocks.simulate(missing=[], noise=bc.RadiometerNoise(system_temperature=3e5))
    assert not warns(solve(mock, sky=mock.known_sky), "unrelated")


@pytest.mark.parametrize("fitted", [(), mocks.FITTED])
def test_data_that_are_free_of_noise(fitted):
    mock = small_mock()
    values = mock.visibilities.data.copy()
    values[..., 19:] = 0.9 * mock.model["nn"].data
    solution = solve(
        mock, attrs.evolve(mock.visibilities, data=values), sky=(mock.known_sky, *fitted)
    )
    np.testing.assert_allclose(solution.amplitude, 0.9, rtol=1e-3)
    assert warns(solution, "noise is overstated")


def test_a_complete_model_is_no_cause_for_warning():
    assert solve(small_mock(), sky=(small_mock().true_sky, *mocks.FITTED)).warnings == ()


def test_an_antenna_that_disagrees_is_named():
    weak = np.where((small_mock().visibilities.pairs == 7).sum(axis=1) == 1, 0.9, 1)
    assert warns(with_data(lambda values, cross: values * weak), "Antenna 7 disagrees")
