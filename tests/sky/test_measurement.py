"""The measurement equation against closed forms and pyuvsim."""

import attrs
import numpy as np
import pyradiosky
import pytest
import pyuvdata
import pyuvsim
from astropy import units as u
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time

import bayescal as bc
from bayescal.formats import headers
from bayescal.formats.reading import offline
from bayescal.instrument import coordinates
from bayescal.sky import measurement
from bayescal.testing import small_observation

POLS = ("ee", "nn", "en", "ne")


def observation(**changes):
    base = small_observation()
    axes = attrs.evolve(base.axes, lsts=headers.sidereal_times(base.axes.times, base.site))
    return attrs.evolve(
        base,
        **{"axes": axes, "baselines": np.array([[14.6, 3.0, 0.4], [-22.0, 25.0, -0.2]]), **changes},
    )


def local_frame(seen):
    return AltAz(
        obstime=Time(seen.axes.times[0], format="jd"), location=headers.earth_location(seen.site)
    )


def test_the_fringe_has_pyuvdatas_sign():
    seen = observation(beam=bc.PyuvdataBeam(model="UniformBeam"))
    with offline():
        place = SkyCoord(170 * u.deg, -20 * u.deg).transform_to(local_frame(seen))
    north, east, up = place.cartesian.xyz.value
    expected = 3 * np.exp(2j * np.pi * 160e6 / 299792458 * seen.baselines @ [east, north, up])
    found = bc.PointSource(ra="170 deg", dec="-20 deg", flux=3, index=0).visibilities(seen)[0, 0]
    np.testing.assert_allclose(found, expected, rtol=5e-4)


def test_stokes_parameters_at_the_zenith():
    seen = observation(baselines=np.zeros((1, 3)))
    with offline():
        zenith = SkyCoord(0 * u.deg, 90 * u.deg, frame=local_frame(seen)).icrs
    source = bc.PointSource(
        ra=zenith.ra, dec=zenith.dec, flux=1, index=0, polarisation=(0.3, 0.2, 0.1)
    )
    found = [source.visibilities(attrs.evolve(seen, pol=pol))[0, 0, 0] for pol in POLS]
    # Precession since 2000 turns north by a thirtieth of a degree.
    np.testing.assert_allclose(found, [0.7, 1.3, 0.2 + 0.1j, 0.2 - 0.1j], atol=1e-3)


def test_linear_polarisation_off_the_zenith_follows_astropys_position_angles():
    seen, angle = (
        observation(baselines=np.zeros((1, 3)), beam=bc.PyuvdataBeam(model="ShortDipoleBeam")),
        np.radians(25),
    )
    place = SkyCoord(205 * u.deg, -55 * u.deg)
    with offline():
        start, end = (
            each.transform_to(local_frame(seen)).cartesian.xyz.value
            for each in (place, place.directional_offset_by(angle * u.rad, 1e-5 * u.rad))
        )
    north, east, _ = (end - start) / 1e-5
    source = bc.PointSource(
        ra=place.ra,
        dec=place.dec,
        flux=0.5,
        index=0,
        polarisation=(np.cos(2 * angle), np.sin(2 * angle), 0),
    )
    found = [source.visibilities(attrs.evolve(seen, pol=pol))[0, 0, 0] for pol in POLS]
    np.testing.assert_allclose(found, [east**2, north**2, east * north, east * north], atol=3e-4)


def test_positive_stokes_v_turns_from_north_through_east():
    """The IAU's definition, on real fields, through a correlator whose sign gives our fringes."""
    seen = observation(baselines=np.zeros((1, 3)))
    zenith = coordinates.icrs_to_enu(seen.axes.times[0], seen.axes.lsts[0], seen.site.latitude)[2]
    place = {"ra": np.arctan2(zenith[1], zenith[0]), "dec": np.arcsin(zenith[2])}
    source = bc.PointSource(**place, flux=1, index=0, polarisation=(0, 0, 1))
    phases = np.linspace(0, 2 * np.pi, 16, endpoint=False)

    def correlated(first, second):
        start, end = (2 * np.mean(each * np.exp(1j * phases)) for each in (first, second))
        return start * end.conj()

    # A wave reaches q first if b·ŝ > 0, and its visibility must then have a positive phase.
    assert np.angle(correlated(np.cos(phases), np.cos(phases + 0.3))) == pytest.approx(0.3)
    found = source.visibilities(attrs.evolve(seen, pol="ne"))[0, 0, 0]
    assert found == pytest.approx(correlated(np.cos(phases), np.sin(phases)), abs=1e-3)


class CompassDipole(pyuvdata.ShortDipoleBeam):
    """pyuvsim gives the sky's coherency on an azimuth that runs from north to east, but takes the
    beam's components, whose azimuth runs the other way, as they are. This beam makes up for it."""

    def _efield_eval(self, **grids):
        field = super()._efield_eval(**grids)
        field[0] *= -1
        return field


def test_polarised_sources_off_the_zenith_agree_with_pyuvsim():
    rng, dipole = np.random.default_rng(0), pyuvdata.ShortDipoleBeam()
    ra, dec = rng.uniform(120, 210, 8) * u.deg, rng.uniform(-70, 10, 8) * u.deg
    stokes = rng.uniform(1, 2, 8) * np.r_[np.ones((1, 8)), rng.uniform(-0.4, 0.4, (3, 8))]
    seen = observation(beam=bc.PyuvdataBeam(model=dipole))
    sources = bc.Sources.at(
        ra.to_value("rad"), dec.to_value("rad"), np.repeat(stokes[:, None], 3, axis=1)
    )
    ours = {pol: measurement.measure(sources, attrs.evolve(seen, pol=pol))[0, 0] for pol in POLS}

    with offline():
        sky = pyradiosky.SkyModel(
            name=list("abcdefgh"),
            skycoord=SkyCoord(ra, dec),
            stokes=stokes[:, None] * u.Jy,
            spectral_type="flat",
        )
        telescope = pyuvsim.Telescope(
            "array", headers.earth_location(seen.site), pyuvsim.BeamList([CompassDipole()])
        )
        theirs = []
        for vector in seen.baselines:
            baseline = pyuvsim.Baseline(
                pyuvsim.Antenna("p", 0, np.zeros(3), 0), pyuvsim.Antenna("q", 1, vector, 0)
            )
            task = pyuvsim.UVTask(
                sky, Time(seen.axes.times[0], format="jd"), 160e6 * u.Hz, baseline, telescope
            )
            theirs.append(pyuvsim.UVEngine(task).make_visibility())
    # pyuvsim has V_xx = I/2.
    expected = 2 * np.array(theirs).T
    assert np.abs(np.array([ours[pol] for pol in POLS]) - expected).max() < 1e-3 * np.sqrt(
        np.mean(np.abs(expected) ** 2)
    )


@pytest.mark.parametrize("layout", ["grid", "tilted grid", "line", "plane", "space"])
def test_the_fast_transforms_equal_the_direct_sum(layout):
    rng = np.random.default_rng(1)
    grid = rng.integers(-6, 7, (70, 2)) @ np.array([[14.6, 0, 0], [7.3, 12.6, 0]])
    baselines = {
        "grid": grid,
        "tilted grid": grid + np.outer(grid[:, 0], [0, 0, 0.01]),
        "line": np.outer(np.arange(1, 11), [8.0, 6.0, 0]),
        "plane": rng.uniform(-60, 60, (70, 3)) * [1, 1, 0],
        "space": rng.uniform(-60, 60, (70, 3)) * [1, 1, 0.02],
    }[layout]
    enu = rng.standard_normal((3, 3000))
    enu, strengths = enu / np.linalg.norm(enu, axis=0), rng.standard_normal((3000, 2)) @ [1, 1j]
    fast = measurement._fringe_sum(baselines, 3000)
    assert fast.__name__ != "direct"
    np.testing.assert_allclose(
        fast(3.4, enu, strengths), np.exp(3.4j * baselines @ enu) @ strengths, atol=1e-4
    )


def test_nothing_is_seen_outside_the_field_of_view_or_below_the_horizon():
    source = bc.PointSource(ra="165 deg", dec="-5 deg", flux=1)
    assert source.visibilities(observation(beam=bc.AiryBeam(field_of_view="60 deg"))).all()
    assert not source.visibilities(observation(beam=bc.AiryBeam(field_of_view="40 deg"))).any()
    assert not attrs.evolve(source, dec="70 deg").visibilities(observation()).any()
