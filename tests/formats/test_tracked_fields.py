"""Phased data: their paths, their noise, and the skies that they can be calibrated against."""

import attrs
import numpy as np
import pytest

import bayescal as bc
from bayescal import testing
from bayescal.formats.reading import offline
from tests.mocks import write_uvdata
from tests.tracking import (
    FREQS,
    GAINS,
    NOISE,
    Plain,
    observed,
    tracked,
    unpacked_vla,
    with_second_source,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def read(uvdata, folder, pol="rr"):
    return bc.read_visibilities(write_uvdata(uvdata, folder / "data.uvh5"), pol=pol)


def reduced_chi2(data, *sky):
    noise = bc.TimeDifferenceNoise()
    return bc.Calibrator(sky=sky, solver=Plain(), noise=noise).calibrate(data).reduced_chi2


def test_data_are_unphased_by_the_paths_that_come_with_them(tmp_path):
    whole = with_second_source(tracked())
    uvdata, rng = whole.copy(), np.random.default_rng(0)
    kept = rng.random(whole.Nblts) < 0.8
    with offline():
        uvdata.conjugate_bls(np.flatnonzero(rng.random(whole.Nblts) < 0.5))
        uvdata.select(blt_inds=np.flatnonzero(kept))
        paths = whole.uvw_array[:, 2].reshape(6, -1)
        whole.unproject_phase()
    data, kept = read(uvdata, tmp_path), kept.reshape(6, -1)
    expected = whole.data_array[..., 0].reshape(6, -1, len(FREQS))
    np.testing.assert_allclose(data.data.swapaxes(1, 2)[kept], expected[kept], atol=1e-8)
    np.testing.assert_allclose(data.phase_paths[kept], paths[kept], atol=1e-9)
    np.testing.assert_allclose(data.phase_paths, paths, atol=1)
    towards = data.antennas.baselines(data.pairs) @ data.pointing.directions
    np.testing.assert_allclose(towards.T, paths, atol=1e-3)
    drifting = bc.read_visibilities(write_uvdata(whole, tmp_path / "drift.uvh5"), pol="rr")
    assert (drifting.phase_paths, drifting.pointing) == (None, None)


def test_each_antenna_gets_its_own_noise_from_staggered_times(tmp_path):
    uvdata = observed(tracked(seconds=10 * np.arange(24)))
    uvdata.time_array += uvdata.ant_1_array % 3 * 0.4 / 86400
    data = read(uvdata, tmp_path)
    assert data.axes.shape[0] == 3 * 24
    expected = (NOISE * np.abs(GAINS[data.pairs, 0, 0]).prod(axis=1)) ** 2
    ratios = bc.AutomaticNoise().checked_variance(data)[0] / expected
    assert expected.max() > 10 * expected.min()
    assert np.abs(np.log(ratios)).max() < 0.5
    assert ratios.mean() == pytest.approx(1, abs=0.1)


def test_a_model_of_the_same_field_is_interpolated_as_it_is_phased(tmp_path):
    data = read(observed(with_second_source(tracked())), tmp_path)
    model = with_second_source(tracked(seconds=np.arange(-47, 100, 20)))
    sky = bc.ModelFiles(files=write_uvdata(model, tmp_path / "model.uvh5"))
    assert reduced_chi2(data, sky) == pytest.approx(1, abs=0.25)
    assert reduced_chi2(data, bc.PhaseCentreSource(flux=2)) > 100


def test_a_model_that_is_phased_otherwise_serves_only_its_own_times(tmp_path):
    data = read(observed(tracked()), tmp_path)
    skies = []
    for late in (0, 3):
        model = tracked(seconds=late + 10 * np.arange(6))
        with offline():
            model.unproject_phase()
        skies.append(bc.ModelFiles(files=write_uvdata(model, tmp_path / f"{late}.uvh5")))
    assert reduced_chi2(data, skies[0]) == pytest.approx(1, abs=0.25)
    with pytest.raises(bc.InputError, match="none of the data's times"):
        reduced_chi2(data, skies[1])


def test_a_source_at_the_phase_centre_has_its_spectrum(tmp_path):
    sky = tracked(flux=3 * (FREQS[:, None] / 1e9) ** -0.7)
    source = bc.PhaseCentreSource(flux=3, index=-0.7, frequency="1 GHz")
    solution = bc.Calibrator(sky=source, solver=Plain()).calibrate(read(observed(sky), tmp_path))
    expected = np.abs(GAINS[solution.antennas.numbers, :, 0].T)
    np.testing.assert_allclose(np.abs(solution.antenna_gains()[0]), expected, rtol=0.01)
    with pytest.raises(bc.InputError, match="needs the frequency"):
        bc.PhaseCentreSource(index=-0.7)


@pytest.mark.parametrize(
    ("mount", "cause"), [("alt-az", "dishes track a field"), ("phased", "outside the beam")]
)
def test_a_still_beam_is_refused_for_antennas_that_track(mount, cause, tmp_path):
    data = read(observed(tracked(mount=mount)), tmp_path)
    source = bc.PointSource(ra=2.8, dec=0.1, flux=2)
    with pytest.raises(bc.InputError, match=cause):
        reduced_chi2(data, source)
    fixed = attrs.evolve(data, pointing=attrs.evolve(data.pointing, mount="fixed"))
    assert np.isfinite(reduced_chi2(fixed, source))


def test_a_point_source_needs_exactly_one_field(tmp_path):
    parts = [tracked(), tracked(seconds=(60, 70), dec=0.2)]
    paths = [write_uvdata(observed(part), tmp_path / f"{n}.uvh5") for n, part in enumerate(parts)]
    options = {"point_source": True, "solver": Plain(), "report": False, "workers": 1}
    with pytest.raises(bc.InputError, match="track 2 fields"):
        bc.calibrate(paths, **options)
    with offline():
        parts[0].unproject_phase()
    with pytest.raises(bc.InputError, match="not phased to a field"):
        bc.calibrate(observed(parts[0]), **options)
    with pytest.raises(bc.InputError, match="choose one"):
        bc.calibrate(paths[0], model=paths[1], **options)
    with pytest.raises(bc.InputError, match="configuration has one too"):
        bc.calibrate(paths[0], config={"sky": bc.PhaseCentreSource()}, **options)


def test_circular_feeds_are_flagged_by_their_own_names(tmp_path):
    path = write_uvdata(tracked(), tmp_path / "data.uvh5")
    for pol, flagged in (("rr", [4, 5]), ("ll", [5])):
        data = bc.read_visibilities(path, pol=pol, flags=bc.Flags(antennas=["4r", 5]))
        assert (data.nsamples.any(axis=(0, 1)) == ~np.isin(data.pairs, flagged).any(axis=1)).all()
    with pytest.raises(bc.InputError, match="feeds are r and l"):
        bc.read_visibilities(path, pol="rr", flags=bc.Flags(antennas=["4e"]))


def test_circular_feeds_see_stokes_v():
    observation = testing.small_observation()
    dim, polarised = (
        bc.PointSource(ra="164.5 deg", dec="-30.5 deg", flux=1, polarisation=(0, 0, v))
        for v in (0, 0.3)
    )
    total = dim.visibilities(observation)
    for pol, factor in (("rr", 1.3), ("ll", 0.7)):
        seen = polarised.visibilities(attrs.evolve(observation, pol=pol))
        np.testing.assert_allclose(seen, factor * total, rtol=1e-3)


@pytest.fixture(scope="module")
def vla(shared, tmp_path_factory):
    pytest.importorskip("casacore")
    path = unpacked_vla(shared, tmp_path_factory.mktemp("vla"))
    return {pol: bc.read_visibilities(path, pol=pol) for pol in ("rr", "ll")}


def test_the_vla_noise_is_that_between_its_channels(vla):
    data = vla["rr"]
    seen = data.nsamples[:, 1:] > 0
    normalised = data.data * np.sqrt(data.nsamples / bc.AutomaticNoise().checked_variance(data))
    squares = np.abs(np.diff(normalised, axis=1)) ** 2 / 4
    by_pair = (squares * seen).sum(axis=(0, 1)) / seen.sum(axis=(0, 1))
    assert by_pair.mean() == pytest.approx(1, abs=0.1)
    assert by_pair.std() < 0.1


@pytest.mark.parametrize("pol", ["rr", "ll"])
@pytest.mark.parametrize("half", ["odd", "even", "early", "late"])
def test_half_of_the_vla_scan_calibrates_the_other_half(half, pol, vla):
    data = vla[pol]
    steps = np.round(data.axes.seconds / 10)
    used = {"odd": steps % 2 == 1, "even": steps % 2 == 0, "early": steps < 4, "late": steps >= 4}[
        half
    ]
    part = attrs.evolve(
        data,
        axes=data.axes.select(times=used),
        data=data.data[used],
        nsamples=data.nsamples[used],
        phase_paths=data.phase_paths[used],
    )
    fringes = np.exp(2j * np.pi * data.axes.freqs[:, None] * data.phase_paths[:, None] / 299792458)
    weights = data.nsamples / bc.AutomaticNoise().checked_variance(data)
    first, second = data.antennas.index(data.pairs).T

    def misfit(solver, *fitted):
        """Return χ² of the other half. A flagged gain predicts nothing."""
        calibrator = bc.Calibrator(sky=[bc.PhaseCentreSource(), *fitted], solver=solver)
        gains = np.ma.masked_invalid(calibrator.calibrate(part).antenna_gains())
        gains = gains.mean(axis=0).filled(0)
        residuals = data.data - gains[:, first] * gains[:, second].conj() * fringes
        return (weights * np.abs(residuals) ** 2)[~used].sum()

    nothing = (weights * np.abs(data.data) ** 2)[~used].sum()
    assert misfit(bc.SkySolver(), bc.AutomaticSky()) < misfit(Plain()) < nothing
