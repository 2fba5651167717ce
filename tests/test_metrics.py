import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.signal.windows import blackmanharris

from bayescal import InputError, metrics
from tests.mocks import small_solution

FREQS = 160e6 + 1e6 * np.arange(10)


def test_ripple_spectrum_is_the_papers():
    ratio = 1 + 1e-3 * np.random.default_rng(0).standard_normal(10)
    delays, power = metrics.ripple_spectrum(ratio, FREQS)
    np.testing.assert_allclose(delays, 1e-7 * np.arange(1, 6))
    np.testing.assert_allclose(
        power, np.abs(np.fft.fft((ratio - ratio.mean()) * blackmanharris(10))[1:6]) ** 2
    )
    with pytest.raises(InputError, match="even grid"):
        metrics.ripple_spectrum(ratio[:3], np.array([1e8, 1.01e8, 1.025e8]))


def test_k_parallel_follows_the_comoving_distance():
    distances = (
        FlatLambdaCDM(H0=100, Om0=0.3111)
        .comoving_distance(1420.405751 / np.array([164, 165]) - 1)
        .value
    )
    assert metrics.k_parallel(np.array(1e-6), 164.5e6) == pytest.approx(
        2 * np.pi / -np.diff(distances)[0], rel=1e-4
    )


def test_posterior_samples_are_at_unit_mahalanobis_distance():
    solution = small_solution()
    samples = solution.samples
    distances = [
        metrics.mahalanobis_per_parameter(
            solution, samples.amplitude[n], samples.tip[n], samples.tilt[n]
        )
        for n in samples.resample(100)
    ]
    assert np.mean(distances) == pytest.approx(1, abs=0.15)
