"""The fitted sky's covariance against sums over pixels."""

import attrs
import healpy
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

import bayescal as bc
from bayescal.sky.harmonics import HIGHEST_MULTIPOLE, _legendre
from bayescal.sky.missing.fitted import power_law_multipoles
from bayescal.sky.missing.pixels import PixelResponse
from bayescal.testing import small_observation


@pytest.mark.parametrize("term", [bc.FittedDiffuse(), bc.FittedSources()])
@pytest.mark.parametrize("field", ["180 deg", "60 deg"])
def test_the_covariance_equals_that_of_smoothed_pixel_responses(term, field):
    seen = attrs.evolve(
        small_observation(),
        beam=bc.GaussianBeam(diameter=14.5, field_of_view=field),
        baselines=np.array([[7.3, 12.6, 0.3], [-14.6, 0, 0]]),
    )
    response = PixelResponse.of(seen, 64, np.radians(50))
    maps = np.zeros((len(response.matrix), 12 * 64**2))
    maps[:, response.pixels] = response.matrix / healpy.nside2pixarea(64)
    harmonics = np.array([healpy.map2alm(each, lmax=160, iter=0) for each in maps])
    ell, m = healpy.Alm.getlm(160)
    expected = (
        (harmonics * term.angular_power(160)[ell] * np.where(m, 2, 1)) @ harmonics.conj().T
    ).real
    # The pixels are moved by aberration, which changes their solid angle by up to 2e-4.
    np.testing.assert_allclose(term.covariance(seen), expected, atol=5e-4 * expected.max())


@given(st.integers(0, 60), st.floats(-0.999, 0.999))
@example(HIGHEST_MULTIPOLE, 0.93)
def test_the_legendre_functions_are_scipys(limit, height):
    heights, weights = np.array([height, -0.3]), np.array([0.7, 2.0])
    expected = weights * special.sph_legendre_p_all(limit, limit, np.arccos(heights))[0]
    found = np.concatenate(_legendre(limit, heights, weights))
    orders, degrees = np.triu_indices(limit + 1)
    np.testing.assert_allclose(found, expected[degrees, orders], atol=1e-11)


def test_rms_is_that_within_a_field():
    pixels = healpy.query_disc(64, [0.6, 0, 0.8], np.radians(20))
    fields = [
        bc.SyntheticDiffuse(seed=seed, rms=1).brightness(np.array([164e6]), 64, pixels)
        for seed in range(30)
    ]
    assert np.sqrt(np.mean([each.var() for each in fields])) == pytest.approx(1, rel=0.08)
    assert power_law_multipoles(50, -2.5)[10] == power_law_multipoles(300, -2.5)[10]


def test_index_scatter_matches_random_indices():
    x = np.array([0.7, 1.0, 1.4])
    spectra = x ** np.random.default_rng(0).normal(-2.8, 0.5, (200_000, 1))
    model = bc.PowerLaw(-2.8, index_scatter=0.5)
    expected = np.outer(model.mean(150e6 * x), model.mean(150e6 * x)) * model.scatter(150e6 * x)
    np.testing.assert_allclose(spectra.T @ spectra / len(spectra), expected, rtol=5e-3)


def test_curved_and_tabulated_spectra():
    freqs = np.linspace(100e6, 200e6, 30)
    curved = bc.CurvedPowerLaw(index=-2.5, curvature=-0.3)
    assert curved.mean(np.array([150e6 * np.e])).item() == pytest.approx(np.exp(-2.8))
    table = bc.TabulatedSpectrum(freqs=freqs[::-1], values=7 * curved.mean(freqs)[::-1])
    np.testing.assert_allclose(
        table.mean(freqs[:-1] + 1e6), curved.mean(freqs[:-1] + 1e6), rtol=1e-4
    )
    with pytest.raises(bc.InputError, match="covers 100 to 200 MHz"):
        table.mean(np.array([90e6]))


@pytest.mark.parametrize("component", [bc.FittedEnvelopes(), bc.AutomaticSky()])
def test_the_envelopes_keep_the_contract_of_a_fitted_sky(component):
    bc.testing.check_sky(component)
