"""The sky solver on real HERA files, and on a raw file that other code simulated."""

import numpy as np
import pytest

import bayescal as bc
from tests.raw_mocks import gain_ratios


def calibrate(data, model, solver, **options):
    options = bc.DataOptions(**options)
    return bc.calibrate(data, model=model, solver=solver, options=options, workers=1, report=False)


def mean_amplitude(solution):
    """Return the mean A from 151 to 169 MHz, and its stated error."""
    samples, freqs = solution.samples, solution.axes.freqs
    means = np.nanmean(samples.amplitude[..., (freqs > 151e6) & (freqs < 169e6)], axis=(1, 2))
    return samples.mean(means), samples.std(means)


@pytest.mark.parametrize("pol", ["ee", "nn"])
def test_the_two_solvers_agree_on_a_real_raw_file(pol, shared):
    files = shared / "hera/zen.2458098.45361.raw.uvh5", sorted(shared.glob("hera/*.model.uvh5"))
    (redundant,) = calibrate(*files, bc.RedundantSolver(), pols=pol, bands=[(151e6, 169e6)])
    expected, error = mean_amplitude(redundant)
    error = np.hypot(error, expected * redundant.flux_scale_error)
    # The whole band has dead edges, where neither the data nor the model show the sky.
    for options in ({"bands": [(151e6, 169e6)]}, {}):
        (found,) = calibrate(*files, bc.SkySolver(), pols=pol, **options)
        mean, std = mean_amplitude(found)
        assert abs(mean - expected) < np.hypot(error, std) < 0.03 * mean
        assert set(found.warning_codes) <= {"bad_channels", "transient"}


def test_another_night_as_the_model_gives_an_amplitude_of_one(shared):
    folder = shared / "hera/nights"
    (found,) = calibrate(folder / "data.uvh5", sorted(folder.glob("model-*")), bc.SkySolver())
    assert mean_amplitude(found)[0] == pytest.approx(1, abs=0.1)
    assert np.nanmedian(found.amplitude) == pytest.approx(1, abs=0.1)


def test_the_faults_of_the_split_core_are_found_and_its_errors_are_as_stated(shared):
    truth, folder = np.load(shared / "raw/truth.npz"), shared / "raw"
    (found,) = calibrate(folder / "raw.uvh5", folder / "model.uvh5", bc.SkySolver(), pols="ee")
    squares = np.abs(gain_ratios(found.antenna_gains(), truth["gains"][0]) - 1) ** 2
    flagged = found.antennas.numbers[np.isnan(squares).all(axis=(0, 1))]
    assert set(flagged) == set(truth["broken_antennas"])
    assert np.sqrt(np.nanmean(squares / found.gain_errors**2)) == pytest.approx(1, abs=0.1)
