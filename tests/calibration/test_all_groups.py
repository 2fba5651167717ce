"""The default on many groups, with beams that are right and wrong."""

from functools import cache

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal import metrics
from tests import mocks
from tests.calibration.test_calibrator import Listed
from tests.mocks import QUICK, assert_near_truth, errors_of, gains_of, warns

WRONG = bc.DistortedBeam(
    base=bc.AiryBeam(diameter=14.5),
    east_width=1.03,
    north_width=1.02,
    north_pointing="0.3 deg",
    sidelobes=1.3,
)
SOURCES = {
    "sky": [bc.SyntheticSources(seed=1, min_flux=0.7)],
    "missing": [bc.SyntheticSources(seed=1, min_flux=0.6, max_flux=0.7)],
}


def simulate(side=5, **changes):
    usual = {"array": bc.HexArray(side=side), "averaged": True, "max_baseline": 300, **SOURCES}
    return mocks.simulate(**{**usual, **changes})


def solve(mock, data=None, **options):
    options = {"sky": [mock.known_sky, bc.AutomaticSky()], "sampler": QUICK, **options}
    return bc.Calibrator(**options).calibrate(data or mock.visibilities, cache=mocks.CACHE)


def rival(mock):
    return solve(mock, sky=mock.known_sky, min_baseline=60, weights="equal")


def ripple(solution, mock):
    return np.std(solution.amplitude / mock.amplitude)


@cache
def usual(side=5):
    return (mock := simulate(side)), solve(mock)


def test_every_group_is_used_with_honest_errors():
    mock, solution = usual()
    assert "The fast likelihood is used, on 108 baseline groups." in solution.notes
    assert solution.warnings == ()
    assert_near_truth(solution, mock)
    distance = metrics.mahalanobis_per_parameter(solution, mock.amplitude, mock.tip, mock.tilt)
    assert 0.3 < distance < 2.5
    assert solution.reduced_chi2 == pytest.approx(1, abs=0.1)
    assert solution.flux_scale_error < 0.005
    assert ripple(solution, mock) < ripple(rival(mock), mock)
    truth = mock.truth["nn"].data - mock.model["nn"].data
    assert np.std(np.abs(solution.sky.missing)) == pytest.approx(np.std(np.abs(truth)), rel=0.1)


def test_a_wrong_beam_is_named_and_allowed_for():
    mock = simulate(beam=WRONG, model_beam=WRONG.base)
    solution = solve(mock)
    assert warns(solution, "beam looks wrong")
    error, plain = (
        abs((each.amplitude / mock.amplitude).mean() - 1) for each in (solution, rival(mock))
    )
    assert error < plain
    assert error < 3 * solution.flux_scale_error < 0.15
    pulls = (gains_of(solution) - [mock.amplitude, mock.tip, mock.tilt]) / errors_of(solution)
    assert np.abs(pulls[1:]).max() < 4
    assert solution.reduced_chi2 == pytest.approx(
        np.nanmean(np.abs(solution.residuals()) ** 2) / 2, rel=0.6
    )


def test_on_few_groups_the_evidence_chooses_the_prior():
    right = solve(mocks.small_mock())
    assert "fitted_diffuse.rms" in right.hyperparameters
    assert "The exact likelihood is used, on 9 baseline groups." in right.notes
    wide = attrs.evolve(WRONG, base=bc.AiryBeam(diameter=10))
    mock = mocks.simulate(
        beam=wide, model_beam=WRONG.base, array=bc.HexArray(), averaged=True, integrations=10
    )
    assert "fitted_envelopes.distortion" in solve(mock).hyperparameters
    trusting = mocks.solve(mock, sampler=mocks.HASTY)
    assert warns(trusting, "prior looks wrong")
    assert trusting.flux_scale_error > 0


def test_the_fast_likelihood_agrees_with_the_exact_one():
    mock, evidences = simulate(3, max_baseline=40, amplitude=1, gains=bc.FourierGains()), []
    for gains in (bc.FreeGains(), bc.FourierGains(), bc.DriftingGains()):
        fast, exact = (
            solve(
                mock,
                sky=[mock.known_sky, bc.FittedEnvelopes()],
                likelihood=kind,
                gains=gains,
                max_baseline=40,
                sampler=bc.ImportanceSampler(),
            )
            for kind in ("fast", "exact")
        )
        mocks.assert_same_gains(fast, exact, 0.3)
        np.testing.assert_allclose(errors_of(fast), errors_of(exact), rtol=0.15)
        evidences.append(fast.log_evidence - exact.log_evidence)
    assert np.ptp(evidences) < 1


@settings(max_examples=3)
@given(seed=st.integers(0, 1000), fraction=st.floats(0.05, 0.5), exponent=st.floats(-6, 6))
def test_flags_and_the_scale_of_the_data(seed, fraction, exponent):
    mock, rng = usual(3)[0], np.random.default_rng(seed)
    data = mock.visibilities
    flags = rng.random(data.data.shape) < fraction
    flags[:, 1], flags[..., 7], flags[..., 0] = True, True, False
    changed = attrs.evolve(
        data, data=np.where(flags, 1e9j, 10**exponent * data.data), nsamples=data.nsamples * ~flags
    )
    solution = solve(mock, changed)
    assert np.isnan(solution.amplitude[0]).tolist() == [False, True, False, False, False]
    assert_near_truth(solution, attrs.evolve(mock, amplitude=10**exponent * mock.amplitude), 4.5)


@pytest.mark.parametrize(
    ("gains", "drift"),
    [
        (bc.DriftingGains(amplitude_std=0.1, slope_std=0.01), 0.01),
        (bc.DriftingGains(amplitude_std=0.1, slope_std=0.01), 0.2),
        (bc.IndependentGains(), 0.2),
    ],
)
def test_gains_that_change_in_time(gains, drift):
    x = drift * np.linspace(-1, 1, 6)[:, None]
    mock = simulate(3, amplitude=0.8 * np.exp(x), tip=0.1 + x / 30)
    solution = solve(mock, gains=gains)
    assert_near_truth(solution, mock, 4.5)
    assert solution.warnings == ()


def test_the_evidence_finds_the_gain_model():
    def best(mock):
        base = bc.Calibrator(sky=[mock.known_sky, bc.AutomaticSky()], sampler=QUICK)
        models = {"free": base, "smooth": attrs.evolve(base, gains=bc.FourierGains())}
        return bc.compare(models, mock.visibilities).best

    assert best(simulate(3, amplitude=1, gains=bc.FourierGains())) == "smooth"
    assert best(simulate(3, amplitude=[1, 1.1, 0.95, 1.08, 0.9])) == "free"


def test_another_sampler_gives_the_same():
    mock, solution = usual(3)
    mocks.assert_same_gains(solve(mock, sampler=bc.Emcee()), solution, 0.3)


@pytest.mark.parametrize(
    "positions",
    [
        np.c_[np.random.default_rng(0).uniform(0, 90, (9, 2)), np.zeros(9)],
        np.outer(np.arange(16) * 14.6, [0.8, 0.6, 0]),
    ],
    ids=["scattered", "a line"],
)
def test_other_layouts(positions):
    mock = simulate(array=Listed(positions=positions), tip=0.008, tilt=0.006)
    solution = solve(mock)
    assert any("fast" in note for note in solution.notes)
    assert_near_truth(solution, mock)


@pytest.mark.parametrize(
    "size", [{"integrations": 1}, {"channels": 1, "amplitude": 0.8, "tip": 0.1, "tilt": -0.1}]
)
def test_one_integration_or_one_channel(size):
    mock = simulate(3, **size)
    assert_near_truth(solve(mock), mock)


def test_data_with_very_little_noise():
    mock = simulate(3, noise=bc.RadiometerNoise(system_temperature=0.2))
    assert_near_truth(solve(mock), mock)


def test_data_that_are_free_of_noise():
    mock = usual(3)[0]
    values = np.dstack([mock.visibilities.data[..., :1], 0.9 * mock.model["nn"].data])
    solution = solve(mock, attrs.evolve(mock.visibilities, data=values))
    np.testing.assert_allclose(solution.amplitude, 0.9, rtol=1e-3)
    assert warns(solution, "noise is overstated")


def test_a_block_beyond_the_memory_limit_is_thinned():
    mock = usual()[0]
    solution = solve(mock, memory_limit="100 MB")
    assert any("108 baseline groups are thinned" in note for note in solution.notes)
    assert 9 < len(solution.sky.baselines) < 108
    assert_near_truth(solution, mock)


def test_a_prior_that_the_fast_likelihood_cannot_serve():
    mock = usual(3)[0]
    with pytest.raises(bc.InputError, match="fitted_envelopes as the only"):
        solve(mock, sky=[mock.known_sky, bc.FittedSources()], likelihood="fast")
    solution = solve(mock, sky=[mock.known_sky, bc.FittedSources()])
    assert "The exact likelihood is used, on 9 baseline groups." in solution.notes


def test_the_rival_is_least_squares_on_the_long_groups():
    mock = usual()[0]
    solution = rival(mock)
    long = np.hypot(*solution.sky.baselines[:, :2].T) > 60
    assert (solution.sky.weights.any(axis=(0, 1)) == long).all()
    for channel in range(5):
        known = solution.sky.known[:, channel, long]
        overlap = np.vdot(known, solution.calibrated()[:, channel, long])
        assert overlap.real / np.vdot(known, known).real == pytest.approx(1, abs=3e-4)
    with pytest.raises(bc.InputError, match="--method abscal"):
        solve(mock, weights="equal")
    with pytest.raises(bc.InputError, match=r"longest in the fit is 116\.8 m"):
        solve(mock, min_baseline=200, max_baseline=300)


def test_few_groups_whose_exact_fit_is_too_large_get_the_fast_one():
    solution = solve(mocks.small_mock(), memory_limit="25 MB")
    assert solution.notes == ("The fast likelihood is used, on 9 baseline groups.",)
