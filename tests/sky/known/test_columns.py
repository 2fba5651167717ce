"""Which column serves for what, and what a user is told of it."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table

import bayescal as bc
from bayescal.core.remarks import remarks_on
from bayescal.formats.reading import offline
from bayescal.testing import small_observation


def fluxes(catalogue):
    return catalogue.sources(small_observation()).flux[0]


FREQS = small_observation().axes.freqs[:, None]


@pytest.mark.parametrize("name", ["spix", "SI", "Spectral Index", "alpha"])
def test_the_usual_names_of_an_index(name, tmp_path):
    (tmp_path / "a.csv").write_text(f"ra,dec,flux,{name},curvature\n10,-30,2,-1.5,0.1\n")
    catalogue = bc.Catalogue(file=tmp_path / "a.csv", frequency="100 MHz")
    np.testing.assert_allclose(fluxes(catalogue), 2 * (FREQS / 1e8) ** -1.5)
    assert "flux from 'flux', index from" in remarks_on(catalogue)[0]
    assert "Unused: curvature." in remarks_on(catalogue)[0]


def test_a_chosen_flux_does_not_take_another_fluxs_frequency(tmp_path):
    (tmp_path / "a.csv").write_text(
        "ra,dec,S_151,peak,Freq (MHz)\n10,-30,2,3,1400\n11,-31,2,3,843\n"
    )
    named = bc.Catalogue(file=tmp_path / "a.csv", columns={"flux": "S_151"})
    np.testing.assert_allclose(fluxes(named)[:, :1], 2 * (FREQS / 151e6) ** -0.8)
    assert "Unused: freq. The fluxes are taken to be at 151 MHz" in remarks_on(named)[0]
    with pytest.raises(bc.InputError, match="may not be the frequency of 'peak'"):
        fluxes(bc.Catalogue(file=tmp_path / "a.csv", columns={"flux": "peak"}))


def test_a_year_in_a_fluxs_name_is_no_frequency(tmp_path):
    (tmp_path / "a.csv").write_text("ra,dec,flux_2020,Freq (MHz)\n10,-30,2,200\n")
    catalogue = bc.Catalogue(file=tmp_path / "a.csv", columns={"flux": "flux_2020"})
    np.testing.assert_allclose(fluxes(catalogue), 2 * (FREQS / 200e6) ** -0.8)


def test_the_g4jy_totals(shared):
    path = shared / "sky/G4Jy_catalogue_18012020.fits"
    catalogue = bc.Catalogue(file=path, columns={"flux": "total_int_flux_151"})
    with offline():
        totals = np.array(Table.read(path)["total_int_flux_151"])
    np.testing.assert_allclose(fluxes(catalogue), totals * (FREQS / 151e6) ** -0.8, rtol=1e-6)
    assert "g4jy_alpha" in remarks_on(catalogue)[0]


@pytest.mark.parametrize("name", ["height", "Elevation (m)", "alt"])
def test_the_usual_names_of_a_height(name, tmp_path):
    (tmp_path / "a.csv").write_text(f"number,east,north,{name}\n0,0,0,1051\n1,14,0,1051.5\n")
    array = bc.TableArray(file=tmp_path / "a.csv")
    assert array.antennas().baselines(np.array([[0, 1]])).tolist() == [[14, 0, 0.5]]
    assert f"up from '{name.split()[0].lower()}'" in remarks_on(array)[0]


@pytest.mark.parametrize("kind", ["spectral_index", "subband"])
def test_blanks_in_a_skyh5_catalogue(kind, tmp_path):
    from pyradiosky import SkyModel

    bands, indices = np.linspace(100e6, 200e6, 6), np.array([-1.2, -0.8])
    stokes = np.zeros((4, 1 if kind == "spectral_index" else 6, 2))
    stokes[0] = (bands[: len(stokes[0]), None] / 1e8) ** indices
    if kind == "subband":
        stokes[0, 3, 1] = np.nan
        edges = np.array([bands - 1e7, bands + 1e7]) * u.Hz
        spectra = {"freq_array": bands * u.Hz, "freq_edge_array": edges}
    else:
        spectra = {"reference_frequency": [1e8, 1e8] * u.Hz, "spectral_index": [-1.2, np.nan]}
    with offline():
        places = SkyCoord([10, 11] * u.deg, [-30, -31] * u.deg)
        model = SkyModel(
            name=["a", "b"],
            skycoord=places,
            stokes=stokes * u.Jy,
            spectral_type=kind,
            run_check=False,
            **spectra,
        )
        model.write_skyh5(str(tmp_path / "a.skyh5"), run_check=False)
    catalogue = bc.Catalogue(file=tmp_path / "a.skyh5")
    np.testing.assert_allclose(fluxes(catalogue), (FREQS / 1e8) ** indices, rtol=1e-3)
    assert remarks_on(catalogue)[0].startswith("In a.skyh5, 1 of 2 sources")
