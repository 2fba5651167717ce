import attrs
import numpy as np
import pytest
import pyuvdata

import bayescal as bc
from bayescal import testing
from bayescal.instrument.coordinates import unit_vectors

RNG = np.random.default_rng(0)
DIRECTIONS = bc.Directions(unit_vectors(RNG.uniform(0, 6.28, 200), RNG.uniform(0.1, 1.55, 200)))


def test_airy_is_pyuvdatas_airy_pattern_on_its_short_dipoles():
    pattern = bc.PyuvdataBeam(model="AiryBeam", parameters={"diameter": 14.5}).power(
        DIRECTIONS, 160e6, "nn"
    )
    dipoles = bc.PyuvdataBeam(model=pyuvdata.ShortDipoleBeam()).jones(DIRECTIONS, 160e6)
    np.testing.assert_allclose(DIRECTIONS.crossed_dipoles, dipoles, atol=1e-12)
    np.testing.assert_allclose(
        bc.AiryBeam(diameter=14.5).power(DIRECTIONS, 160e6, "nn"),
        pattern * (1 - DIRECTIONS.enu[1] ** 2),
        atol=1e-12,
    )


@pytest.mark.parametrize("beam", [bc.AiryBeam(), bc.GaussianBeam()])
def test_half_power_width(beam):
    edge = bc.Directions(unit_vectors(np.zeros(1), np.arccos([1.029 / 2 * 2 / 14])))
    assert beam.power(edge, 299792458 / 2, "nn").item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["efield", "power"])
@pytest.mark.parametrize("orientation", ["east", "north"])
def test_a_tabulated_beam_follows_its_feeds(kind, orientation, tmp_path):
    table = pyuvdata.ShortDipoleBeam(x_orientation=orientation).to_uvbeam(
        freq_array=np.array([150e6, 170e6]),
        axis1_array=np.radians(np.arange(0, 360, 3.0)),
        axis2_array=np.radians(np.arange(0, 91, 3.0)),
    )
    if kind == "power":
        table.efield_to_power()
    table.write_beamfits(str(tmp_path / "dipole.beamfits"))
    beam = bc.PyuvdataBeam(file=tmp_path / "dipole.beamfits")
    np.testing.assert_allclose(
        beam.power(DIRECTIONS, 160e6, "ee"), 1 - DIRECTIONS.enu[0] ** 2, atol=1e-3
    )
    with pytest.raises(bc.InputError, match="covers 150 to 170 MHz"):
        beam.power(DIRECTIONS, 180e6, "ee")


def test_a_real_beam_of_one_frequency(shared):
    beam = bc.PyuvdataBeam(file=shared / "hera/efield_test_nside16.beamfits")
    with pytest.raises(bc.InputError, match="Set its frequency"):
        beam.power(DIRECTIONS, 163e6, "nn")
    testing.check_beam(attrs.evolve(beam, frequency=beam._loaded[0].freq_array[0]))


def test_a_healpix_beam_is_right_up_to_the_zenith():
    upper = np.arange(6 * 16**2 + 32)
    table = pyuvdata.ShortDipoleBeam().to_uvbeam(
        freq_array=np.array([160e6]), nside=16, healpix_pixel_array=upper
    )
    near = bc.Directions(
        np.c_[DIRECTIONS.enu, unit_vectors(np.arange(5.0), np.linspace(1.5, np.pi / 2, 5))]
    )
    np.testing.assert_allclose(
        bc.PyuvdataBeam(model=table).jones(near, 160e6), near.crossed_dipoles, atol=0.01
    )


def test_a_distorted_beam_is_stretched_moved_and_keeps_its_feeds():
    base = bc.GaussianBeam(diameter=14)
    beam = bc.DistortedBeam(base=base, east_width=1.1, north_pointing="1 deg", sidelobes=2)
    bc.testing.check_beam(beam)

    def power(beam, east, north):
        angle, azimuth = np.radians(np.hypot(east, north)), np.arctan2(north, east)
        enu = np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)
        return beam.power(bc.Directions(np.array(enu)[:, None]), 160e6, "nn")[0]

    assert power(beam, 0, 1) == pytest.approx(1, rel=1e-3)
    assert power(beam, 2.2, 1) == pytest.approx(power(base, 2, 0), rel=2e-3)
    assert power(beam, 0, 21) == pytest.approx(2 * power(base, 0, 20), rel=1e-3, abs=0)


def test_a_mispointed_feed_keeps_its_direction_on_the_sky():
    directions = bc.Directions(unit_vectors(np.linspace(0, 6, 13), np.full(13, np.radians(88))))
    jones = bc.DistortedBeam(east_pointing="1 deg", north_width=1.1).jones(directions, 150e6)
    # Near the zenith each feed sees its own dipole's field, and none of the other's.
    overlaps = np.abs(np.einsum("fcd,gcd->fgd", jones, directions.crossed_dipoles))
    assert (overlaps[0, 1] < 0.01 * overlaps[0, 0]).all()
    assert (overlaps[1, 0] < 0.01 * overlaps[1, 1]).all()
