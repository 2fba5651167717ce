"""Entry points, and the contract of every installed component."""

import subprocess
import sys

import attrs
import healpy
import numpy as np
import pytest

import bayescal as bc
from bayescal import testing
from bayescal.core import registry
from tests.mocks import small_mock

CHECKS = {
    "arrays": testing.check_array,
    "beams": testing.check_beam,
    "spectra": testing.check_spectrum,
    "sky": testing.check_sky,
    "gains": testing.check_gains,
    "samplers": testing.check_sampler,
}
BUILT_IN = [
    (kind, name)
    for kind in CHECKS
    for name, (entry, *_) in registry.installed(kind).items()
    if entry.dist.name == "bayescal"
]


@pytest.mark.parametrize(("kind", "name"), BUILT_IN)
def test_every_built_in_keeps_its_contract(kind, name, files, tmp_path, request):
    (tmp_path / "table.csv").write_text(
        "number,east,north,ra,dec,flux\n0,0,0,165,-30,5\n1,14,0,163,-28,2\n"
    )
    healpy.write_map(tmp_path / "map.fits", np.arange(3072.0), dtype=float)
    arguments = {
        "header": {"file": files / "data.uvh5"},
        "table": {"file": tmp_path / "table.csv"},
        "pyuvdata": {"model": "ShortDipoleBeam"},
        "tabulated": {"freqs": [1e8, 2e8], "values": [3, 1]},
        "catalogue": {"file": tmp_path / "table.csv", "frequency": 1.5e8},
        "healpix": {
            "file": tmp_path / "map.fits",
            "frequency": 1.5e8,
            "unit": "K",
            "frame": "icrs",
        },
        "model_files": {"files": files / "model.uvh5"},
        "point_source": {"ra": "160 deg", "dec": "-33 deg", "flux": 3},
        "bright_source": {"ra": "160 deg", "dec": "-33 deg", "flux": 3},
        "reflection": {"delay": "300 ns"},
        "sum": {"parts": [bc.DelayGains(), bc.PolynomialGains()]},
    }.get(name, {})
    if name == "gsm2016":
        arguments = {"file": request.getfixturevalue("shared") / "sky/gsm2016_lowres_components.h5"}
    component = registry.lookup(kind, name)(**arguments)
    assert registry.name_of(type(component)) == name
    if name == "phase_centre_source":
        paths = np.arange(6.0).reshape(3, 2)
        testing.check_sky(component, attrs.evolve(testing.small_observation(), phase_paths=paths))
    else:
        CHECKS[kind](component)


class SwappedBeam(bc.Beam):
    def jones(self, directions, frequency):
        return directions.crossed_dipoles[::-1]


class FlatBeam(bc.Beam):
    def jones(self, directions, frequency):
        return np.ones(len(directions))


class ComplexSky(bc.SkyComponent):
    def visibilities(self, observation):
        return np.full(observation.shape, 1j)


class Unnormalised(bc.SpectralModel):
    def mean(self, freqs):
        return freqs**-2.5


class Crowd(bc.Array):
    def antennas(self):
        return bc.Antennas(
            site=bc.HexArray().site, numbers=np.arange(2), positions=np.zeros((2, 3))
        )


class Twice(bc.GainModel):
    def basis(self, axes):
        return bc.GainBasis(log_amplitude=2 * bc.FreeGains().basis(axes).log_amplitude)


class Boastful(bc.ImportanceSampler):
    def sample(self, problem, **options):
        samples = super().sample(problem, **options)
        return attrs.evolve(samples, log_evidence=samples.log_evidence + 1)


@pytest.mark.parametrize(
    ("kind", "component", "words"),
    [
        ("beams", SwappedBeam(), "swapped"),
        ("beams", FlatBeam(), "shape"),
        ("sky", ComplexSky(), "real sky"),
        ("spectra", Unnormalised(), "reference"),
        ("arrays", Crowd(), "one place"),
        ("gains", Twice(), "repeat"),
        ("samplers", Boastful(), "ln Z"),
    ],
)
def test_the_checks_catch_faults(kind, component, words):
    with pytest.raises(AssertionError, match=words):
        CHECKS[kind](component)


def test_an_unregistered_subclass_works_directly():
    class Halved(bc.SkyComponent):
        def visibilities(self, observation):
            return small_mock().true_sky.visibilities(observation) / 2

    solution = bc.Calibrator(sky=Halved()).calibrate(small_mock().visibilities)
    np.testing.assert_allclose(solution.amplitude, 2 * small_mock().amplitude, rtol=2e-3)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(bc.InputError, match=r"Did you mean 'airy'.*gaussian"):
        registry.lookup("beams", "ary")


def test_a_clash_or_a_broken_plug_in_spoils_only_itself(tmp_path, monkeypatch, run):
    folder = tmp_path / "rival-1.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: rival\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(
        "[bayescal.beams]\ngaussian = math:pi\nbroken = absent_module:Beam\nodd = math:pi\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for name, words in (
        ("gaussian", "bayescal and rival"),
        ("broken", "rival failed to load"),
        ("odd", "not a Beam"),
    ):
        with pytest.raises(bc.InputError, match=words):
            registry.lookup("beams", name)
    assert registry.lookup("beams", "airy") is bc.AiryBeam
    status, printed = run("components")
    assert (status, printed.count("UNUSABLE")) == (0, 3)
    assert "diameter = 14 m" in printed


def test_the_public_names_all_load():
    assert all(getattr(bc, name) is not None for name in dir(bc))


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from bayescal.cli.main import main\ntry: main(['--help'])\nexcept "
        "SystemExit: print(*sys.modules)"
    )
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "bayescal.cli.parser" in loaded
    assert not loaded & {"pyuvdata", "matplotlib", "dynesty", "emcee", "numpy", "bayescal.samplers"}
