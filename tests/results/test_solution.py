import healpy
import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.instrument.coordinates import unit_vectors
from tests import mocks
from tests.mocks import small_mock, small_solution


def on_groups(component, solution):
    observation = bc.Observation(
        site=solution.antennas.site,
        axes=solution.axes,
        baselines=solution.sky.baselines,
        pol="nn",
        beam=mocks.SMALL.beam,
    )
    return component.visibilities(observation)


def test_the_missing_visibilities_are_recovered_within_their_errors():
    solution = small_solution()
    truth = on_groups(small_mock().true_sky, solution) - solution.sky.known
    assert np.abs(solution.sky.missing - truth).std() < 0.2 * np.abs(truth).std()
    assert (
        np.sqrt(np.mean(np.abs((solution.sky.missing - truth) / solution.sky.missing_std) ** 2) / 2)
        < 3
    )


@pytest.mark.parametrize(
    "term", [bc.FittedDiffuse(), bc.FittedSources(), bc.FittedPixels(nside=64)]
)
def test_the_map_has_a_missing_source_in_its_place(term):
    mock = mocks.simulate(missing=[bc.PointSource(ra="162.5 deg", dec="-32.5 deg", flux=30)])
    values = mocks.solve(mock, sky=(mock.known_sky, term)).sky.missing_map
    near = healpy.query_disc(64, unit_vectors(*np.radians([165, -30.6])), np.radians(8))
    peak = np.array(healpy.pix2vec(64, near[values[near].argmax()]))
    assert np.degrees(np.arccos(peak @ unit_vectors(*np.radians([162.5, -32.5])))) < 1.5


def test_the_map_gives_the_fitted_visibilities_when_observed(tmp_path):
    solution = mocks.solve(
        small_mock(), sky=(small_mock().known_sky, bc.FittedDiffuse(spectrum=bc.PowerLaw(-2.6)))
    )
    healpy.write_map(tmp_path / "map.fits", solution.sky.missing_map, dtype=float)
    observed = on_groups(
        bc.HealpixMap(file=tmp_path / "map.fits", frequency="162 MHz", unit="K", frame="icrs"),
        solution,
    )
    assert np.abs(observed - solution.sky.missing).max() < 0.01 * np.abs(observed).max()


def test_draws_of_calibrated_data_spread_as_the_gains_do():
    solution = small_solution()
    draws = solution.draw_calibrated(500, seed=1)
    spread = np.abs(draws / solution.calibrated()).std(axis=0)
    np.testing.assert_allclose(
        spread[0, :, 0], (solution.amplitude_std / solution.amplitude)[0], rtol=0.15
    )
    assert (
        np.abs(solution.residuals()).std()
        < 1
        < np.abs(solution.residuals(fitted=False)).mean() / 10
    )


def test_to_uvcal_calibrates_the_file_in_its_own_channel_order(files, tmp_path):
    uvdata = mocks.read_uvdata(files / "data.uvh5", polarizations=["nn"])
    model = mocks.read_uvdata(files / "model.uvh5", polarizations=["nn"])
    with offline():
        for each in (uvdata, model):
            each.reorder_freqs(channel_order="-freq")
        solution = mocks.solve(
            small_mock(), bc.read_visibilities(mocks.write_uvdata(uvdata, tmp_path / "down.uvh5"))
        )
        uvcalibrate(uvdata, solution.to_uvcal())
    truth = small_mock().truth["nn"]
    np.testing.assert_allclose(
        uvdata.get_data(0, 1)[:, ::-1], truth.data[..., 0], atol=4, rtol=0.08
    )


def test_anesthetic_gets_the_weighted_samples():
    solution = small_solution()
    samples = solution.to_anesthetic()
    assert samples["tip[0,2]"].mean() == pytest.approx(solution.tip[0, 2])
    assert samples["noise_scale"].mean() == pytest.approx(
        solution.hyperparameters["noise_scale"][0]
    )


def test_prints_in_a_terminal_and_a_notebook():
    solution = small_solution()
    assert f"{solution.log_evidence:.2f}" in repr(solution)
    assert "<th>reduced χ²</th>" in solution._repr_html_()
