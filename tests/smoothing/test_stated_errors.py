"""The smoother allows for the covariance that the sky solver states."""

import attrs
import numpy as np

import bayescal as bc
from tests.antenna_mocks import observe
from tests.raw_mocks import gain_error


def test_errors_from_the_sky_stay_in_the_error_bars(tmp_path):
    case = observe(0, 14, channels=40, noise=0.1)
    solution, ratios = case.solve(), []
    for name, each in (("with", solution), ("without", attrs.evolve(solution, error_modes=None))):
        bc.save(each, tmp_path / name)
        smooth = bc.Smoother().smooth(tmp_path / name, tmp_path / f"{name}-smooth", workers=1)
        squares = np.abs(case.errors(smooth.gains("nn"))) ** 2
        ratios.append(np.sqrt(squares.mean() / np.mean(smooth.errors("nn") ** 2)))
    assert 0.5 < ratios[0] < 2 < ratios[1]


def test_autocorrelations_do_not_hide_the_error_of_an_antennas_level(tmp_path):
    mock = bc.Simulation(
        array=bc.RandomArray(count=16, radius=60),
        sky=bc.SyntheticSources(min_flux=5),
        missing=bc.SyntheticSources(min_flux=2, max_flux=5),
        max_baseline=200,
        integrations=6,
        channels=32,
        channel_width=250e3,
        raw=bc.RawEffects(),
    ).run()
    mock.write(tmp_path)
    files = {"model": tmp_path / "model.uvh5", "report": False, "workers": 1}
    smooth = bc.calibrate(tmp_path / "data.uvh5", smooth=True, **files).smooth
    error = gain_error(smooth.gains("nn"), mock.antenna_gains("nn"))
    assert 0.5 < error / np.sqrt(np.nanmean(smooth.errors("nn") ** 2)) < 2
