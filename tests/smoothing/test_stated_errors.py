"""The smoother takes the sky solver's covariance where no autocorrelations show the errors."""

import attrs
import numpy as np

import bayescal as bc
from tests.antenna_mocks import observe


def test_errors_from_the_sky_stay_in_the_error_bars(tmp_path):
    case = observe(0, 14, channels=40, noise=0.1)
    solution, ratios = case.solve(), []
    for name, each in (("with", solution), ("without", attrs.evolve(solution, error_modes=None))):
        bc.save(each, tmp_path / name)
        smooth = bc.Smoother().smooth(tmp_path / name, tmp_path / f"{name}-smooth", workers=1)
        squares = np.abs(case.errors(smooth.gains("nn"))) ** 2
        ratios.append(np.sqrt(squares.mean() / np.mean(smooth.errors("nn") ** 2)))
    assert 0.5 < ratios[0] < 2 < ratios[1]
