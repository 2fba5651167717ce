"""Antennas that differ, coupling, uneven reflections and dirty autocorrelations."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescal as bc
from bayescal.config.configuration import Configuration
from bayescal.instrument import coordinates
from bayescal.simulation.beam_modes import BeamErrors
from bayescal.simulation.coupling import Coupling
from bayescal.simulation.thinning import Nodes
from tests.raw_mocks import Placed

C = 299_792_458.0
POLS = ("ee", "nn", "en", "ne")
SOURCES = [
    bc.PointSource(ra="167 deg", dec="-28 deg", flux=20, polarisation=(0.2, -0.3, 0.1)),
    bc.PointSource(ra="161 deg", dec="-34 deg", flux=30),
    bc.PointSource(ra="185 deg", dec="-10 deg", flux=900, polarisation=(0, 0.2, 0)),
]
PLACES = np.array([[0, 0], [14.6, 0], [29.2, 0], [7.0, 13.0]])
QUIET = bc.Simulation(
    array=Placed(PLACES),
    sky=SOURCES,
    integrations=2,
    channels=3,
    max_baseline=100,
    noise=bc.RadiometerNoise(system_temperature=1e-9),
    amplitude=0.8,
    tip=0.05,
)
EVERYTHING = {
    "position_error": "2 cm",
    "pointing_error": "0.15 deg",
    "width_error": 0.01,
    "sidelobe_error": 0.1,
    "coupling": 0.01,
    "reflection_variation": 0.3,
    "weak_reflections": 5e-4,
    "autocorrelation_sky": True,
    "autocorrelation_noise": True,
    "receiver_ripple": 0.02,
    "autocorrelation_ripple": 0.003,
    "faint_interference": 0.001,
}


@attrs.frozen(kw_only=True)
class LeakyBeam(bc.Beam):
    """Complex, lopsided and leaky, so that no conjugate or swap of feeds can go unseen."""

    def jones(self, directions, frequency):
        east, north, _ = directions.enu
        ideal = bc.AiryBeam(diameter=12).jones(directions, frequency)
        return np.exp(3j * east + north) * ideal + 0.2j * ideal[::-1]


def simulate(effects, **changes):
    return attrs.evolve(QUIET, raw=bc.RawEffects(seed=5, **effects), **changes).run()


def calibrated(mock, pol="nn"):
    """Divide the true gains out, and return the values by pair."""
    block = mock.data[pol]
    first, second = block.antennas.index(block.pairs).T
    start, end = (mock.antenna_gains(2 * feed) for feed in pol)
    values = block.data / (start[..., first] * end[..., second].conj())
    return dict(zip(map(tuple, block.pairs.tolist()), np.moveaxis(values, 2, 0), strict=True))


def autocorrelations(mock):
    return np.dstack([v.real for (p, q), v in calibrated(mock).items() if p == q])


def direct_sum(mock, jones, places):
    """Return V, shape (time, frequency, antenna, antenna, feed, feed), source by source."""
    axes, latitude = mock.visibilities.axes, mock.array.site.latitude
    total = np.zeros((*axes.shape, len(places), len(places), 2, 2), dtype=complex)
    for t, f in np.ndindex(axes.shape):
        rotation = coordinates.icrs_to_enu(axes.times[t], axes.lsts[t], latitude)
        for source in SOURCES:
            icrs = coordinates.unit_vectors(np.array([source.ra]), np.array([source.dec]))
            where = bc.Directions(rotation @ coordinates.aberrate(icrs, axes.times[t]))
            (q, u, v), (angle,) = source.polarisation, where.position_angle(rotation[:, 2])
            linear = (q + 1j * u) * np.exp(2j * angle)
            coherency = np.array(
                [[1 + linear.real, linear.imag - 1j * v], [linear.imag + 1j * v, 1 - linear.real]]
            )
            frequency = axes.freqs[f]
            phases = np.exp(-2j * np.pi * frequency / C * places @ where.enu[:2, 0])
            z = np.array([jones(n, where, frequency)[..., 0] * p for n, p in enumerate(phases)])
            flux = source.flux * (frequency / 150e6) ** -0.8
            total[t, f] += flux * np.einsum("pac,cd,qbd->pqab", z, coherency, z.conj())
    return total


def reshaped(beam, where, frequency, pointing, width):
    """Look a beam up elsewhere on a flat map of the sky, on which the field keeps its direction."""
    x, y = (where.enu[:2, 0] / where.sin_zenith_angle * where.zenith_angle - pointing) / width
    other = bc.Directions(
        coordinates.unit_vectors(np.arctan2([y], [x]), np.pi / 2 - np.hypot([x], [y]))
    )
    there, here = (
        np.array([[-np.sin(a), np.cos(a)], [np.cos(a), np.sin(a)]])
        for a in (other.azimuth[0], where.azimuth[0])
    )
    return (beam.jones(other, frequency)[..., 0] @ there @ here.T)[..., None]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("position_error", 0.003),
        ("pointing_error", 2e-4),
        ("width_error", 0.001),
        ("sidelobe_error", 0.01),
    ],
)
def test_each_antennas_own_beam_and_place_match_a_direct_sum(name, size):
    base = LeakyBeam()
    mock = simulate({name: size}, beam=base, pols=POLS, channels=12, channel_width=2e5)
    sizes = [size * name.startswith(word) for word in ("pos", "point", "width", "side")]
    errors = BeamErrors(**dict(zip(attrs.fields_dict(BeamErrors), sizes, strict=True)))
    drawn = size * errors.weights(5, np.arange(4))
    main_lobe = 2 * C / 161.1e6 / base.aperture(161.1e6)

    def jones(n, where, frequency):
        own = drawn[n]
        if name == "pointing_error":
            return reshaped(base, where, frequency, own.real, 1)
        if name == "width_error":
            return reshaped(base, where, frequency, 0, 1 + own[0].real)
        if name == "position_error":
            return base.jones(where, frequency)
        around = own[0] + own[1] * np.cos(where.azimuth) + own[2] * np.sin(where.azimuth)
        factor = 1 + around / (1 + (main_lobe / where.zenith_angle) ** 8)
        return factor * base.jones(where, frequency)

    expected = direct_sum(mock, jones, PLACES + (drawn.real if name == "position_error" else 0))
    for pol in POLS:
        found, feeds = calibrated(mock, pol), tuple(map("en".index, pol))
        pairs = [tuple(pair) for pair in mock.truth[pol].pairs.tolist()]
        exact = np.dstack([expected[:, :, *pair, *feeds] for pair in pairs])
        error = np.dstack([found[pair] for pair in pairs]) - exact
        assert np.linalg.norm(error) < 0.04 * np.linalg.norm(exact - mock.truth[pol].data)
    assert np.array_equal(mock.visibilities.antennas.positions[:, :2], PLACES)


def test_a_source_overhead_sees_the_true_gains_alone():
    plain = simulate({}, integrations=1)
    axes = plain.visibilities.axes
    x, y, z = coordinates.icrs_to_enu(axes.times[0], axes.lsts[0], plain.array.site.latitude)[2]
    source = bc.PointSource(ra=np.arctan2(y, x), dec=np.arcsin(z), flux=1, index=0)
    effects = {name: value for name, value in EVERYTHING.items() if "error" in name}
    effects |= {"reflection_variation": 0.5, "weak_reflections": 0.01}
    mock = simulate(effects, sky=source, integrations=1)
    crosses = np.dstack([v for (p, q), v in calibrated(mock).items() if p != q])
    assert crosses == pytest.approx(mock.truth["nn"].data, abs=2e-3)


def test_two_coupled_antennas_match_the_closed_form():
    effects = {"coupling": 0.05, "coupling_scatter": 0, "autocorrelation_sky": True}
    long = {"channel_width": 1e7, "integration_time": 3600, "integrations": 1}
    mock = simulate(effects, array=Placed(PLACES[[0, 3]]), start="2020-01-01T02:22:00", **long)
    sky = direct_sum(mock, lambda _, *where: QUIET.beam.jones(*where), PLACES[[0, 3]])
    cross, auto = sky[..., 0, 1, 1, 1], sky[..., 0, 0, 1, 1]
    x = 0.05 * np.exp(2j * np.pi * mock.visibilities.axes.freqs * np.hypot(7, 13) / C)
    found = calibrated(mock)
    assert found[0, 1] == pytest.approx(
        cross + 2 * x.real * auto + 0.05**2 * cross.conj(), abs=2e-3
    )
    assert found[0, 0] == pytest.approx(auto * (1 + 0.05**2) + 2 * (x.conj() * cross).real)


def test_coupling_falls_with_distance_and_scatters_as_asked():
    antennas, freqs = bc.HexArray(side=4).antennas(), np.array([150e6])
    (matrix,) = Coupling(strength=0.01, scatter=0.2, seed=1).matrix(antennas, freqs, "n")
    first, second = np.triu_indices(37, 1)
    distances = np.linalg.norm(antennas.positions[first] - antennas.positions[second], axis=1)
    law = 0.01 * distances.min() / distances * np.exp(2j * np.pi * freqs * distances / C)
    assert np.linalg.norm(matrix[first, second] / law - 1) / 666**0.5 == pytest.approx(0.2, rel=0.1)
    assert np.array_equal(matrix, matrix.T)


def test_pairs_and_antennas_beyond_the_longest_baseline_still_couple():
    array, effects = Placed(np.r_[PLACES, [[60, 40]]]), {"coupling": 0.05}
    whole, cut = (calibrated(simulate(effects, array=array, max_baseline=m)) for m in (100, 15))
    assert len(cut) < len(whole)
    for pair, values in cut.items():
        assert values == pytest.approx(whole[pair], abs=1e-6)


def test_faults_act_after_the_coupling():
    effects = {"coupling": 0.05, "width_error": 0.02}
    sound = simulate(effects, pols=POLS)
    broken = calibrated(simulate(effects | {"uncorrelated": [0], "cross_polarised": [3]}))
    assert broken[0, 1] == pytest.approx(0, abs=1e-6)
    assert broken[1, 2] == pytest.approx(calibrated(sound)[1, 2], abs=1e-6)
    assert broken[1, 3] == pytest.approx(calibrated(sound, "ne")[1, 3], rel=1e-4)


@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31))
def test_an_antennas_own_correlations_are_hermitian_and_positive(seed):
    raw = bc.RawEffects(seed=seed, **EVERYTHING)
    mock = attrs.evolve(QUIET, raw=raw, beam=LeakyBeam(), pols=POLS, sky=SOURCES[0]).run(seed=seed)
    ee, nn, en, ne = (mock.data[pol].data[..., :4] for pol in POLS)
    assert en == pytest.approx(ne.conj())
    assert (np.abs(en) ** 2 < ee.real * nn.real).all()
    assert not ee.imag.any()


def test_reflections_change_across_the_band_and_stay_within_the_cable():
    axes = simulate({}, first_frequency=1e8, channels=512, channel_width=2e5).visibilities.axes
    numbers, cable = np.arange(60), {"reflection_delays": ("1 us", "1 us")}

    def reflected(**effects):
        gains = bc.RawEffects(**cable, **effects).gains(axes, numbers, "e")
        return (gains / bc.RawEffects(max_reflection=0).gains(axes, numbers, "e") - 1)[0]

    change = reflected(reflection_variation=0.3) / reflected() - 1
    assert np.sqrt(np.mean(np.abs(change) ** 2)) == pytest.approx(0.3, rel=0.15)
    assert np.abs(np.diff(change, axis=0)).max() < 0.05
    weak = reflected(weak_reflections=1e-3) - reflected()
    assert np.mean(np.abs(weak) ** 2) == pytest.approx(1e-5, rel=0.15)
    assert share_between(weak, 70e-9, 1030e-9) > 0.999


def share_between(spectra, shortest, longest):
    """Return the share of the power of 200 kHz channels, on the first axis, at some delays."""
    power = np.abs(np.fft.fft(spectra.T * np.blackman(len(spectra)))) ** 2
    delays = np.fft.fftfreq(len(spectra), 2e5)
    delays = delays if np.iscomplexobj(spectra) else np.abs(delays)
    return power[:, (shortest < delays) & (delays < longest)].sum() / power.sum()


WIDE = {
    "array": bc.HexArray(side=3),
    "sky": SOURCES[1],
    "max_baseline": 15,
    "integrations": 1,
    "channels": 400,
    "channel_width": 2e5,
    "noise": bc.RadiometerNoise(),
}


@pytest.mark.parametrize(
    ("name", "delays"),
    [("receiver_ripple", (0, 130e-9)), ("autocorrelation_ripple", (170e-9, 1030e-9))],
)
def test_ripples_that_the_gains_lack(name, delays):
    (ripples,) = np.log(
        autocorrelations(simulate({name: 0.01}, **WIDE)) / WIDE["noise"].system_flux
    )
    assert ripples.std() == pytest.approx(0.01, rel=0.25)
    assert share_between(ripples, *delays) > 0.97
    assert ripples.mean(axis=1).std() < 0.005


def test_faint_lines_are_in_the_same_channels_of_all_antennas():
    (autos,) = autocorrelations(simulate({"faint_interference": 1e-3}, **WIDE))
    lines = autos / WIDE["noise"].system_flux - 1
    struck = lines > 1e-12
    assert struck.all(axis=1).sum() == struck.any(axis=1).sum() == 40
    assert lines[struck].mean() == pytest.approx(1e-3, rel=0.4)


def test_all_noise_follows_the_radiometer_equation_with_the_sky_in_it():
    bright = WIDE | {"sky": attrs.evolve(SOURCES[1], flux=1e5), "channels": 100}
    clean = autocorrelations(simulate({"autocorrelation_sky": True}, **bright))
    assert clean.min() > 2 * WIDE["noise"].system_flux
    mock = simulate({"autocorrelation_sky": True, "autocorrelation_noise": True}, **bright)
    sigma, found = clean[..., :1] / np.sqrt(2e5 * 30), calibrated(mock)
    crosses = np.dstack([v for (p, q), v in found.items() if p != q]) - mock.truth["nn"].data
    assert ((autocorrelations(mock) - clean) / sigma).std() == pytest.approx(1, rel=0.06)
    assert (crosses / sigma).std() == pytest.approx(1, rel=0.04)


def test_samples_are_skipped_only_where_they_can_be_interpolated():
    places = np.arange(80.0)
    smooth = np.exp(2j * np.pi * places * 0.07)[:, None, None]
    nodes = Nodes.of(places, 0.1, smooth)
    other = np.exp(-2j * np.pi * places * 0.09)
    assert len(nodes.index) < 30
    assert nodes.weights @ other[nodes.index] == pytest.approx(other, abs=0.01)
    assert len(Nodes.of(places, 0.1, smooth + (places == 40)[:, None, None]).index) == 80


def test_a_sky_that_ignores_the_beam_is_refused(tmp_path):
    mock = simulate({})
    mock.write(tmp_path)
    files = bc.ModelFiles(files=tmp_path / "model.uvh5")
    for sky in (files, mock.known_sky):
        with pytest.raises(bc.InputError, match=f"{type(sky).__name__} does not compute"):
            simulate({"width_error": 0.01}, sky=sky)
    with pytest.raises(bc.InputError, match="autocorrelations"):
        simulate({"coupling": 0.01}, sky=files)


@pytest.mark.parametrize(
    ("effects", "changes", "words"),
    [
        ({"position_error": 2}, {}, "position_error is 2 m"),
        ({"coupling": 0.01, "dead": [9]}, {}, "no position"),
        ({"coupling": 0.01}, {"array": bc.HexArray(), "channels": 300, "max_baseline": 15}, "331"),
        ({"autocorrelation_sky": True}, {"sky": attrs.evolve(SOURCES[1], flux=-1)}, "negative"),
    ],
)
def test_mistakes_are_named(effects, changes, words):
    with pytest.raises(bc.InputError, match=words):
        simulate(effects, **changes)


def test_the_effects_can_be_given_in_toml(tmp_path):
    lines = [f"{name} = {value!r}".replace("True", "true") for name, value in EVERYTHING.items()]
    (tmp_path / "built.toml").write_text("\n".join(["[raw]", *lines]))
    simulation = Configuration.read(tmp_path / "built.toml").simulation(QUIET)
    assert simulation.raw == bc.RawEffects(**EVERYTHING)
