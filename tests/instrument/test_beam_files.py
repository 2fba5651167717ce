"""Other forms of one tabulated beam give its response."""

import attrs
import numpy as np
import pytest
import pyuvdata

import bayescal as bc
from bayescal.core.remarks import remarks_on
from bayescal.formats.reading import offline
from bayescal.instrument.coordinates import unit_vectors

RNG = np.random.default_rng(0)
PLACES = bc.Directions(unit_vectors(RNG.uniform(0, 2 * np.pi, 200), RNG.uniform(0.05, 1.5, 200)))


def tabulated(last_angle=90):
    with offline():
        return pyuvdata.ShortDipoleBeam().to_uvbeam(
            freq_array=np.array([150e6, 170e6]),
            beam_type="efield",
            pixel_coordinate_system="az_za",
            axis1_array=np.radians(5.0 * np.arange(72)),
            axis2_array=np.radians(np.arange(0, last_angle + 1, 2.0)),
        )


def jones(model):
    return bc.PyuvdataBeam(model=model).jones(PLACES, 160e6)


@pytest.mark.parametrize("closed", [False, True])
def test_an_azimuth_from_minus_pi(closed):
    beam, columns = tabulated(), np.arange(-36, 36 + closed)
    beam.axis1_array, beam.Naxes1 = np.radians(5.0 * columns), len(columns)
    beam.data_array, beam.basis_vector_array = (
        beam.data_array[..., columns],
        beam.basis_vector_array[..., columns],
    )
    np.testing.assert_allclose(jones(beam), PLACES.crossed_dipoles, atol=1e-3)


@pytest.mark.parametrize("last", [352, 359, 359.99])
def test_an_azimuth_whose_last_step_is_another(last):
    with offline():
        beam = pyuvdata.ShortDipoleBeam().to_uvbeam(
            freq_array=np.array([150e6, 170e6]),
            axis1_array=np.radians(np.linspace(0, last, 72)),
            axis2_array=np.radians(np.arange(0, 91, 2.0)),
        )
    np.testing.assert_allclose(jones(beam), PLACES.crossed_dipoles, atol=1e-3)


@pytest.mark.filterwarnings("ignore:This beamfits file has no information")
def test_heras_dipole_beam_has_its_tabulated_values(shared):
    path = shared / "hera/dipole_100mhz.beamfits"
    with offline():
        table = pyuvdata.UVBeam.from_file(str(path))
    azimuth, zenith_angle = np.meshgrid(table.axis1_array[::7], table.axis2_array[1:40:3])
    sine = np.sin(zenith_angle)
    enu = np.array([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith_angle)])
    beam, places = bc.PyuvdataBeam(file=path, frequency=100e6), bc.Directions(enu.reshape(3, -1))
    found = sum(beam.power(places, 100e6, pol).real for pol in ("ee", "nn"))
    power = (np.abs(table.data_array[:, :, 0]) ** 2).sum(axis=0)
    expected = power.sum(axis=0)[1:40:3, ::7] / power.max()
    np.testing.assert_allclose(found, expected.ravel(), rtol=0.01, atol=1e-5)


def test_basis_vectors_are_followed():
    beam = tabulated()
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    beam.data_array = np.tensordot(turn, beam.data_array, axes=1)
    beam.basis_vector_array = np.tensordot(turn, beam.basis_vector_array, axes=1)
    np.testing.assert_allclose(jones(beam), PLACES.crossed_dipoles, atol=1e-3)


@pytest.mark.parametrize("healpix", [False, True])
def test_a_table_that_ends_at_sixty_degrees(healpix):
    beam = tabulated(last_angle=60)
    if healpix:
        with offline():
            beam.to_healpix(nside=32)
    found, angles = jones(beam), np.degrees(PLACES.zenith_angle)
    np.testing.assert_allclose(
        found[..., angles < 56], PLACES.crossed_dipoles[..., angles < 56], atol=5e-3
    )
    assert not found[..., angles > 66].any()
    assert "from the zenith, and is zero beyond" in remarks_on(bc.PyuvdataBeam(model=beam))[0]


@pytest.mark.parametrize("power", [False, True])
@pytest.mark.parametrize("label", ["east", "north"])
def test_the_pattern_overrules_a_wrong_label_and_says_so(label, power):
    beam = tabulated()
    with offline():
        beam.set_feeds_from_x_orientation(label)
        if power:
            beam.efield_to_power()
    ours = bc.PyuvdataBeam(model=beam)
    np.testing.assert_allclose(
        ours.power(PLACES, 160e6, "ee").real, 1 - PLACES.enu[0] ** 2, atol=2e-3
    )
    assert bool(remarks_on(bc.DistortedBeam(base=ours))) == (label == "north")


def test_heras_beam_as_a_power_beam_keeps_its_feeds(shared):
    with offline():
        beam = pyuvdata.UVBeam.from_file(str(shared / "hera/efield_test_nside16.beamfits"))
        power = beam.efield_to_power(inplace=False)
    first, second = (
        bc.PyuvdataBeam(model=each, frequency=beam.freq_array[0]) for each in (beam, power)
    )
    assert first._feeds == second._feeds


@pytest.mark.parametrize("pol", ["ee", "nn", "en"])
def test_an_unpolarised_analytic_beam_tells_ee_from_nn(pol):
    mock = bc.Simulation(
        sky=bc.PointSource(ra="166 deg", dec="-29 deg", flux=1, polarisation=(0.5, 0.3, 0)),
        pols=pol,
        channels=1,
        integrations=1,
    )
    found, expected = (
        attrs.evolve(mock, beam=beam).run().model[pol].data
        for beam in (bc.PyuvdataBeam(model="AiryBeam", parameters={"diameter": 14.5}), mock.beam)
    )
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_a_grid_that_does_not_go_round_is_refused():
    beam = tabulated()
    with offline():
        beam.select(axis1_inds=np.arange(30))
    with pytest.raises(bc.InputError, match="go all round"):
        jones(beam)
