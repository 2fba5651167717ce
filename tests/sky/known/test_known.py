"""Maps, catalogues and synthetic skies."""

import attrs
import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.utils import data as astropy_data
from pyradiosky import SkyModel

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.instrument.coordinates import unit_vectors
from bayescal.sky.measurement import measure
from bayescal.testing import small_observation

SEEN = small_observation()
BLOB, WIDTH = SkyCoord(167 * u.deg, -28 * u.deg), np.radians(1.5)
PER_KELVIN = (1 * u.K).to_value(u.Jy / u.sr, u.brightness_temperature(161 * u.MHz))


def blob(frame, nside=64):
    centre = BLOB.transform_to(frame).cartesian.xyz.value
    centre = centre / np.linalg.norm(centre)
    return 100 * np.exp((centre @ healpy.pix2vec(nside, np.arange(12 * nside**2)) - 1) / WIDTH**2)


def write_map(path, values, **options):
    healpy.write_map(
        path,
        values,
        **{
            "coord": "C",
            "column_units": "K",
            "extra_header": [("FREQ", 161e6)],
            "dtype": float,
            **options,
        },
    )
    return bc.HealpixMap(file=path)


def assert_close(found, expected, fraction):
    assert np.abs(found - expected).max() < fraction * np.abs(expected).max()


@pytest.fixture(scope="module")
def reference():
    values = blob("icrs")
    lit = np.flatnonzero(values > 1e-6)
    flux = np.outer(
        PER_KELVIN * (SEEN.axes.freqs / 161e6) ** -0.6, values[lit] * healpy.nside2pixarea(64)
    )
    return measure(bc.Sources(directions=np.array(healpy.pix2vec(64, lit)), flux=flux[None]), SEEN)


@pytest.mark.parametrize(
    ("frame", "nside", "factor", "options"),
    [
        ("icrs", 64, 1, {}),
        ("icrs", 32, 1, {}),
        ("galactic", 128, 1, {"coord": "G"}),
        ("barycentricmeanecliptic", 64, 1, {"coord": "E", "nest": True}),
        ("icrs", 64, 1e3, {"column_units": "mK"}),
        ("icrs", 64, 1, {"column_units": "K_CMB"}),
        ("icrs", 64, PER_KELVIN / 1e6, {"column_units": "MJy/sr"}),
        ("icrs", 64, PER_KELVIN * healpy.nside2pixarea(64), {"column_units": "Jy/pixel"}),
    ],
)
def test_a_map_in_any_frame_order_and_unit(frame, nside, factor, options, reference, tmp_path):
    values = factor * blob(frame, nside)
    values = healpy.reorder(values, r2n=True) if options.get("nest") else values
    assert_close(
        write_map(tmp_path / "map.fits", values, **options).visibilities(SEEN),
        reference,
        0.03 if nside == 32 else 1e-3,
    )


def test_a_skyh5_map(reference, tmp_path):
    freqs = np.array([140e6, 160e6, 180e6])
    stokes = np.zeros((4, 3, 12 * 64**2))
    stokes[0] = np.outer((freqs / 161e6) ** -2.6, healpy.reorder(blob("galactic"), r2n=True))
    with offline():
        SkyModel(
            nside=64,
            hpx_inds=np.arange(12 * 64**2),
            hpx_order="nested",
            frame="galactic",
            stokes=stokes * u.K,
            spectral_type="full",
            freq_array=freqs * u.Hz,
        ).write_skyh5(str(tmp_path / "map.skyh5"))
    assert_close(bc.HealpixMap(file=tmp_path / "map.skyh5").visibilities(SEEN), reference, 1e-3)


def test_polarisation_is_turned_from_the_galactic_frame(tmp_path):
    north = BLOB.directional_offset_by(0, 0.01 * u.deg)
    angle = BLOB.galactic.position_angle(north.galactic).rad
    aligned = write_map(
        tmp_path / "icrs.fits", np.outer([1, 0.5, 0], blob("icrs")), column_names=["I", "Q", "U"]
    )
    # HEALPix files have U with the opposite sign to the IAU's.
    galactic = np.outer([1, 0.5 * np.cos(2 * angle), -0.5 * np.sin(2 * angle)], blob("galactic"))
    turned = write_map(
        tmp_path / "galactic.fits", galactic, coord="G", column_names=["I", "Q", "U"]
    )
    seen = attrs.evolve(SEEN, baselines=np.array([[1.0, 0.5, 0]]))
    assert_close(turned.visibilities(seen), aligned.visibilities(seen), 5e-3)


def test_a_map_must_be_whole_and_labelled(tmp_path):
    with pytest.raises(bc.InputError, match="frequency"):
        write_map(tmp_path / "bare.fits", np.ones(48), extra_header=[]).visibilities(SEEN)
    holed = write_map(tmp_path / "holed.fits", np.r_[healpy.UNSEEN, np.ones(47)])
    with pytest.raises(bc.InputError, match="1 blank"):
        holed.visibilities(SEEN)
    assert np.isfinite(attrs.evolve(holed, blanks_are_zero=True).visibilities(SEEN)).all()


def test_gsm2016_equals_a_map_made_from_it(shared):
    seen = attrs.evolve(SEEN, axes=attrs.evolve(SEEN.axes, freqs=SEEN.axes.freqs + 5e6))
    model = bc.GlobalSkyModel(file=shared / "sky/gsm2016_lowres_components.h5").visibilities(seen)
    assert_close(
        model[:, 0],
        bc.HealpixMap(file=shared / "sky/gsm2016_165mhz.fits").visibilities(seen)[:, 0],
        1e-3,
    )
    assert np.isfinite(
        bc.HealpixMap(file=shared / "sky/gsm_galactic.skyh5").visibilities(
            attrs.evolve(SEEN, axes=attrs.evolve(SEEN.axes, freqs=SEEN.axes.freqs - 3e7))
        )
    ).all()


def test_gsm2016_announces_its_download_and_fails_clearly_offline(monkeypatch, caplog):
    monkeypatch.setattr(astropy_data, "is_url_in_cache", lambda url: False)

    def unreachable(*arguments, **options):
        raise OSError("no route")

    monkeypatch.setattr(astropy_data, "download_file", unreachable)
    with pytest.raises(bc.InputError, match="could not be downloaded"):
        bc.GlobalSkyModel().visibilities(SEEN)
    assert "300 MB" in caplog.text


TWO = [
    bc.PointSource(ra="166 deg", dec="-29 deg", flux=2.5, index=-0.7),
    bc.PointSource(ra="162 deg", dec="-33 deg", flux=1.5, index=-1),
]


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "fits", "xml", "skyh5"])
def test_a_catalogue_in_each_format(suffix, tmp_path):
    path, options = (
        tmp_path / f"sources.{suffix}",
        {
            "columns": {"ra": "A", "dec": "D", "flux": "S150", "index": "slope"},
            "frequency": "150 MHz",
        },
    )
    table = Table(
        {
            "A": [166, 162] * u.deg,
            "D": [-29, -33] * u.deg,
            "S150": [2500, 1500] * u.mJy,
            "slope": [-0.7, -1],
        }
    )
    if suffix == "skyh5":
        stokes, options = np.array([[[2.5, 1.5]]] + 3 * [[[0, 0]]]) * u.Jy, {}
        with offline():
            place = SkyCoord(table["A"], table["D"]).galactic
            SkyModel(
                name=["a", "b"],
                skycoord=place,
                stokes=stokes,
                spectral_type="spectral_index",
                spectral_index=np.array([-0.7, -1]),
                reference_frequency=[150e6] * 2 * u.Hz,
            ).write_skyh5(str(path))
    elif suffix == "csv":
        path.write_text("A,D,S150 (mJy),slope\n166,-29,2500,-0.7\n162,-33,1500,-1\n")
    else:
        table.write(path, format={"xml": "votable", "ecsv": "ascii.ecsv"}.get(suffix, suffix))
    assert_close(
        bc.Catalogue.from_file(path, **options).visibilities(SEEN),
        sum(each.visibilities(SEEN) for each in TWO),
        1e-6,
    )
    assert_close(
        bc.Catalogue.from_file(path, min_flux=2, **options).visibilities(SEEN),
        TWO[0].visibilities(SEEN),
        1e-6,
    )


def test_gleam_gets_the_papers_cuts_and_indices(shared):
    table = Table.read(shared / "sky/gleam_50srcs.vot")
    good = np.all(
        [table[f"Fint{band}"] > 2 * table[f"e_Fint{band}"] for band in ("099", "151", "189")],
        axis=0,
    )
    alpha = -np.log(table["Fint189"][good] / table["Fint099"][good]) / np.log(189 / 99)
    flux = bc.Catalogue.from_file(shared / "sky/gleam_50srcs.vot").sources(SEEN).flux
    assert 0 < good.sum() < 50
    np.testing.assert_allclose(
        flux[0, 0], table["Fint151"][good] * (160 / 151) ** -alpha, rtol=1e-6
    )
    assert (
        bc.Catalogue.from_file(shared / "sky/G4Jy_catalogue_18012020.fits")
        .sources(SEEN)
        .flux.shape[2]
        > 1900
    )


def test_synthetic_sources_have_gleams_counts_and_one_sky_for_all_cuts():
    centre = unit_vectors(*np.radians([164.42, -30.61]))
    for flux, expected in ((1, 920), (0.1, 12_200)):
        count = (
            centre @ bc.SyntheticSources(min_flux=flux).sources(SEEN).directions
            > np.cos(np.radians(21))
        ).sum()
        assert count == pytest.approx(expected, abs=4 * np.sqrt(expected) + 0.02 * expected)
    whole, bright, faint = (
        bc.SyntheticSources(**cuts).visibilities(SEEN)
        for cuts in ({"min_flux": 1}, {"min_flux": 3}, {"min_flux": 1, "max_flux": 3})
    )
    assert_close(bright + faint, whole, 1e-9)


def test_random_fields_are_scaled_within_the_field():
    template, freqs = bc.SyntheticDiffuse(seed=3), np.array([164e6])
    pixels = healpy.query_disc(64, unit_vectors(*np.radians([165.05, -30.61])), np.radians(20))
    known = template.brightness(freqs, 64, pixels)
    assert bc.RandomField(template=template).brightness(freqs, 64, pixels).std() == pytest.approx(
        0.5 * known.std()
    )
    stokes = bc.RandomField(template=template, stokes="qu", fraction=0.03).brightness(
        freqs, 64, pixels
    )
    assert np.hypot(stokes[1].std(), stokes[2].std()) == pytest.approx(0.03 * known.mean())
    assert not stokes[0].any()
