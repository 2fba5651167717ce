import numpy as np
import pytest

import bayescal as bc
from tests import mocks


def test_the_fourier_prior_has_the_papers_spectrum():
    axes = mocks.simulate(
        channels=10, amplitude=1, tip=0, tilt=0, sky=mocks.SMALL.sky[2:], missing=[]
    ).visibilities.axes
    (modes,) = bc.FourierGains().basis(axes).amplitude
    coefficients = np.fft.rfft(modes.std * modes.shapes[0], axis=0) / 10
    power = (np.abs(coefficients) ** 2).sum(axis=1) * [1, 2, 2, 2, 2, 1]
    np.testing.assert_allclose(np.sqrt(power), 0.1 * 10.0 ** -np.arange(6), rtol=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        bc.FourierGains(),
        bc.FourierGains(quadratic_std=0.05, slope_std=0.05),
        bc.FourierGains(std=bc.LogNormal(median=0.03, sigma=0.5)),
        bc.DriftingGains(order=2, slope_std=1e-3),
        bc.DriftingGains(
            base=bc.FourierGains(),
            per_channel=True,
            amplitude_std=bc.LogNormal(median=0.01, sigma=1),
        ),
        bc.IndependentGains(base=bc.FourierGains(std=0.03)),
    ],
)
def test_gains_drawn_from_a_prior_are_recovered_under_it(model):
    mock = mocks.simulate(gains=model, amplitude=1, tip=0.21, tilt=0.12)
    solution = mocks.solve(mock, gains=model)
    solved = np.exp(
        -1j
        * (
            np.stack([solution.tip - mock.tip, solution.tilt - mock.tilt], axis=-1)
            @ solution.sky.baselines[:, :2].T
        )
    )
    assert np.abs(np.angle(solved)).max() < 4 * 30 * max(
        solution.tip_std.max(), solution.tilt_std.max()
    )
    assert np.abs((solution.amplitude - mock.amplitude) / solution.amplitude_std).max() < 4
    assert solution.warnings == ()


def test_a_free_scale_lets_the_fourier_prior_take_raw_data():
    mock = mocks.simulate(gains=bc.FourierGains(), amplitude=3e-5)
    mocks.assert_near_truth(mocks.solve(mock, gains=bc.FourierGains(free_scale=True)), mock)


def test_quadratic_terms_take_a_tilted_band():
    mock = mocks.simulate(amplitude=np.linspace(0.9, 1.1, 5))
    plain, wide = (
        mocks.solve(mock, gains=bc.FourierGains(quadratic_std=std)) for std in (None, 0.1)
    )
    assert wide.log_evidence > plain.log_evidence + 20
    mocks.assert_near_truth(wide, mock)
