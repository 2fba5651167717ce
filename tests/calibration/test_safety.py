"""Noisy models, and the checks that keep a wrong gain from being written."""

import json

import attrs
import numpy as np
import pytest

import bayescal as bc
from bayescal.calibration.antennas.fitting import AntennaFit
from bayescal.calibration.redundant.block.model_noise import ModelNoise
from bayescal.calibration.redundant.models.fast import FastModel
from bayescal.inference.antennas.posterior import AntennaPosterior
from tests import mocks
from tests.antenna_mocks import observe
from tests.calibration.test_all_groups import simulate, solve, usual
from tests.mocks import assert_near_truth, warns


def noted(solution, words):
    return any(words in note for note in solution.notes)


@pytest.mark.parametrize("noise", [0.5, 1, 3])
@pytest.mark.parametrize("max_baseline", [30, 300])
def test_a_noisy_model_is_measured_and_allowed_for(noise, max_baseline):
    mock = simulate(3, model_noise=noise, max_baseline=max_baseline)
    solution = solve(mock)
    (note,) = (note for note in solution.notes if "noisy" in note)
    assert float(note.split()[5]) == pytest.approx(noise, rel=0.2)
    assert_near_truth(solution, mock)
    assert abs((solution.amplitude / mock.amplitude).mean() - 1) < 0.05


def test_rapid_changes_that_the_data_share_are_not_noise():
    mock = simulate(3, model_noise=1, tip=0, tilt=0, amplitude=1)
    assert not noted(usual(3)[1], "noisy")
    jitter = mock.model["nn"].data - usual(3)[0].model["nn"].data
    values = mock.visibilities.data + np.dstack([0 * jitter[..., :1], jitter])
    solution = solve(mock, attrs.evolve(mock.visibilities, data=values))
    assert not noted(solution, "noisy")
    assert_near_truth(solution, mock)


def test_a_collapsed_amplitude_is_not_written(monkeypatch):
    monkeypatch.setattr(ModelNoise, "level", 0.0)
    mock = mocks.simulate(model_noise=10, averaged=True, array=bc.HexArray())
    solution = mocks.solve(mock)
    assert warns(solution, "collapsed")
    assert warns(solution, f"{solution.diagnostics['plain_amplitude']:.4g} by plain")
    assert np.isnan(solution.amplitude).all()
    assert solution.to_uvcal().flag_array.all()


def test_a_fit_far_from_the_plain_one_warns_with_both_values():
    mock = simulate(amplitude=0.8)
    solution = solve(mock, sky=mock.known_sky, gains=bc.FourierGains(std=1e-6))
    plain = solution.diagnostics["plain_amplitude"]
    assert plain == pytest.approx(0.8, rel=0.03)
    assert warns(solution, f"The mean A is 1, but {plain:.4g}")


@pytest.mark.parametrize("refit", [True, False])
def test_a_bad_channel_is_flagged(refit):
    mock, clean = usual(3)
    values = mock.visibilities.data.copy()
    values[:, 2, 1:] += 3 * np.random.default_rng(0).standard_normal(values[:, 2, 1:].shape)
    solution = solve(mock, attrs.evolve(mock.visibilities, data=values), refit=refit)
    assert warns(solution, "162.00 MHz")
    assert np.isnan(solution.amplitude[0]).tolist() == [False, False, True, False, False]
    assert solution.sky.weights[:, 2].any() != refit
    if refit:
        assert_near_truth(solution, mock)
        assert np.nanmax(solution.tip_std / clean.tip_std) < 2


@pytest.mark.parametrize(("stalls", "refit"), [(True, True), (True, False), (False, True)])
def test_a_nearly_dead_channel_is_flagged_if_it_stalls_the_fit(stalls, refit, monkeypatch):
    climb = FastModel.climb

    def stalled_by_the_first_channel(model, **options):
        first, peak = climb(model, **options)
        return first, attrs.evolve(peak, converged=not model.block.live[:, 0].any())

    if stalls:
        monkeypatch.setattr(FastModel, "climb", stalled_by_the_first_channel)
    mock = simulate(3, amplitude=np.array([0.02, 1, 1, 1, 1]))
    solution, mended = solve(mock, refit=refit), stalls and refit
    assert np.isnan(solution.amplitude[0]).tolist() == [stalls] + [not refit] * 4
    assert warns(solution, "at 160.00 MHz, for being nearly dead") == mended
    assert ("faint_channels" in solution.warning_codes) == mended
    assert warns(solution, "not converged") == (not refit)
    assert noted(solution, "median at 160.00 MHz") == (not refit)
    if refit:
        assert_near_truth(solution, mock)


def test_a_result_whose_gains_have_all_collapsed_is_written_flagged(monkeypatch, tmp_path, run):
    monkeypatch.setattr(ModelNoise, "level", 0.0)
    simulation = {"model_noise": 10, "averaged": True, "array": bc.HexArray(), "integrations": 12}
    mocks.simulate(**simulation).write(tmp_path)
    (tmp_path / "hasty.toml").write_text('sampler = { kind = "importance", max_draws = 250 }')
    status, printed = run(
        *("calibrate", tmp_path / "data.uvh5", "--model", tmp_path / "model.uvh5"),
        *("--config", tmp_path / "hasty.toml", "--block-minutes", 3, "--out", tmp_path / "out"),
    )
    assert (status, "collapsed" in printed) == (1, True)
    assert mocks.read_uvcal(tmp_path / "out/gains.calh5").flag_array.all()
    assert "collapsed" in (tmp_path / "out/report.html").read_text()


def test_a_model_of_another_sky_gives_no_usable_gains():
    mock, other = (
        simulate(8, sky=[bc.SyntheticSources(seed=seed, min_flux=1, max_flux=2)], missing=[])
        for seed in (1, 2)
    )
    solution = solve(mock, sky=other.known_sky)
    assert warns(solution, "unrelated")
    assert np.isnan(solution.amplitude).all()


@pytest.mark.parametrize("kept", [[15, 24], [12, 20, 28]])
def test_a_channel_with_few_groups_keeps_to_its_neighbours_peak(kept):
    mock = simulate(3, amplitude=1, tip=0.01, tilt=0.01)
    nsamples = mock.visibilities.nsamples.copy()
    nsamples[:, 2, np.setdiff1d(np.arange(1, nsamples.shape[2]), kept)] = 0
    data = attrs.evolve(mock.visibilities, nsamples=nsamples)
    solution = solve(mock, data, gains=bc.FourierGains(slope_std=1e-3))
    assert_near_truth(solution, mock)
    assert not warns(solution, "plain absolute")


def test_faint_data_and_large_drifts_are_no_collapse():
    mock = simulate(3, amplitude=1, noise=bc.RadiometerNoise(system_temperature=3e5))
    assert not warns(solve(mock, sky=mock.known_sky, gains=bc.FourierGains()), "collapsed")
    mock = simulate(3, amplitude=0.8 * np.exp(0.8 * np.linspace(-1, 1, 6))[:, None])
    solution = solve(mock, gains=bc.DriftingGains(amplitude_std=1))
    assert solution.warnings == ()
    assert_near_truth(solution, mock)


def test_an_integration_whose_known_sky_is_zero_is_left_out():
    mock = usual(3)[0]
    values = mock.model["nn"].data * (np.arange(6) > 0)[:, None, None]
    solution = solve(attrs.evolve(mock, model={"nn": attrs.evolve(mock.model["nn"], data=values)}))
    assert solution.warnings == ("1 integration is left out for want of a known sky.",)
    assert_near_truth(solution, mock)


def test_thinned_jobs_and_comparisons_run(tmp_path, run):
    (mock := usual(3)[0]).write(tmp_path)
    status, printed = run(
        *("calibrate", tmp_path / "data.uvh5", "--model", tmp_path / "model.uvh5", "--no-report"),
        *("--memory-limit", 0.016, "--out", tmp_path / "out"),
    )
    assert (status, "thinned" in printed) == (0, True)
    plain = bc.Calibrator(sky=mock.known_sky, memory_limit="25 MB")
    models = {"plain": plain, "fitted": attrs.evolve(plain, sky=[*plain.sky, bc.AutomaticSky()])}
    assert bc.compare(models, mock.visibilities).best == "fitted"


def test_a_right_amplitude_is_kept_where_the_plain_one_is_wrong(shared):
    folder = shared / "ordinary/weak_model"
    sky = [bc.ModelFiles(files=[folder / "model.uvh5"]), bc.AutomaticSky()]
    data = bc.read_visibilities(folder / "data.uvh5")
    solution = bc.Calibrator(sky=sky, sampler=mocks.QUICK).calibrate(data)
    truth = np.array(json.loads((folder / "truth.json").read_text())["amplitude"])
    assert solution.diagnostics["plain_amplitude"] < truth.mean() / 2
    assert solution.warnings == ()
    assert (np.abs(solution.amplitude - truth) < 3 * solution.amplitude_std).all()


def test_a_sky_solver_that_is_stopped_early_leaves_no_usable_gains(monkeypatch):
    near = AntennaPosterior.near
    monkeypatch.setattr(
        AntennaPosterior, "near", lambda start, information, **_: near(start, information, 0)
    )
    solution = observe(0, noise=0.03).solve()
    assert "optimiser_unconverged" in solution.warning_codes
    assert solution.to_uvcal().flag_array.all()


def test_a_sky_solver_keeps_the_channels_that_have_converged(monkeypatch):
    case, fit = observe(0, noise=0.03), AntennaFit.of

    def short_of_the_peak_in_the_first_channel(*arguments):
        found = fit(*arguments)
        equations = found.posterior.equations
        step = np.zeros_like(equations.point)
        equations.split(step)[0][::2, 0] = 0.1
        stopped = attrs.evolve(found.posterior, equations=equations.moved(step), converged=False)
        return attrs.evolve(found, posterior=stopped)

    monkeypatch.setattr(AntennaFit, "of", short_of_the_peak_in_the_first_channel)
    solution = case.solve()
    assert "optimiser_unconverged" in solution.warning_codes
    flagged = np.isnan(solution.antenna_gains()).all(axis=(0, 2))
    assert flagged[0]
    assert not flagged[len(flagged) // 2 :].any()
