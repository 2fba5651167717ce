import attrs
import pytest
from astropy import units as u

import bayescal as bc
from bayescal.config.components import Builder, describe
from bayescal.config.configuration import Configuration, DataOptions

TEXT = """
noise_scale = 1
max_baseline = "0.06 km"
beam = { kind = "Gaussian", diameter = 12 }
noise = "time_differences"

[gains]
kind = "drifting"
order = 2
base = { kind = "fourier", std = { kind = "uniform", low = 0.01, high = 1 } }

[[sky]]
kind = "point_source"
ra = "11 hourangle"
dec = "-30 deg"
flux = "500 mJy"

[[sky]]
kind = "fitted_diffuse"
rms = { kind = "log_normal", median = "3000 mK", sigma = 1 }
spectrum = { kind = "curved_power_law", index = { kind = "normal", mean = -2.6, std = 0.3 } }
"""
EXPECTED = bc.Calibrator(
    noise_scale=1,
    max_baseline=60,
    beam=bc.GaussianBeam(diameter=12 * u.m),
    gains=bc.DriftingGains(order=2, base=bc.FourierGains(std=bc.Uniform(low=0.01, high=1))),
    noise=bc.TimeDifferenceNoise(),
    sky=[
        bc.PointSource(ra=11 * u.hourangle, dec=-30 * u.deg, flux=0.5),
        bc.FittedDiffuse(
            rms=bc.LogNormal(median=3 * u.K, sigma=1),
            spectrum=bc.CurvedPowerLaw(index=bc.Normal(mean=-2.6, std=0.3)),
        ),
    ],
)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return Configuration.read(tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_toml_composes_what_python_does(tmp_path, encoding, newline):
    assert read(tmp_path, TEXT.replace("\n", newline), encoding).calibrator() == EXPECTED


def test_a_description_builds_the_same_calibrator(tmp_path):
    assert Builder(tmp_path).build(bc.Calibrator, describe(EXPECTED)) == EXPECTED


def test_methods_are_compositions(tmp_path):
    known = attrs.evolve(read(tmp_path, TEXT), overrides={"method": "abscal"}).calibrator().sky
    assert known == EXPECTED.sky[:1]
    assert read(tmp_path, TEXT.rpartition("[[sky]]")[0]).calibrator().sky == (
        *known,
        bc.AutomaticSky(),
    )


def test_paths_are_relative_to_the_file(tmp_path):
    (tmp_path / "model.uvh5").write_text("x")
    assert read(tmp_path, '[[sky]]\nkind = "model_files"\nfiles = "model.uvh5"').calibrator().sky[
        0
    ].files == (tmp_path / "model.uvh5",)


def test_the_starting_file_gives_the_defaults(tmp_path, run, files):
    assert run("init", tmp_path / "c.toml")[0] == 0
    assert run("init", tmp_path / "c.toml")[0] == 2
    written, models = Configuration.read(tmp_path / "c.toml"), (files / "model.uvh5",)
    assert written.calibrator(models=models) == Configuration().calibrator(models=models)
    assert written.data_options() == DataOptions()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max_basline = 30", "Did you mean 'max_baseline'"),
        ("[beem]", "Did you mean 'beam'"),
        (
            'beam = {kind = "airy", diamter = 14}',
            "beam: airy: Unknown key 'diamter'. Did you mean 'diameter'",
        ),
        ('beam = {kind = "ary"}', "Did you mean 'airy'"),
        ("beam = {diameter = 14}", "'kind' is missing"),
        ('beam = {kind = "airy", diameter = "14 MHz"}', "cannot be read"),
        ('beam = {kind = "airy", diameter = "14,5 m"}', "cannot be read"),
        ('beam = {kind = "airy", diameter = nan}', "outside the range"),
        ('beam = {kind = "airy", field_of_view = 2}', "needs its unit"),
        (
            'array = {kind = "hex", spacing = {kind = "uniform", low = 1, high = 2}}',
            "cannot be fitted",
        ),
        (
            'sky = {kind = "fitted_diffuse", spectrum = {kind = "power_law", reference = 160}}',
            "bare number is read in Hz",
        ),
        ('sky = {kind = "catalogue"}', "'file' is missing"),
        ('sky = {kind = "catalogue", file = "absent.csv"}', "no such file"),
        ('gains = {kind = "fourier", free_scale = "no"}', "true or false"),
        ('gains = {kind = "drifting", order = 1.5}', "whole number"),
        ('noise_scale = {kind = "normal", mean = 1, std = 1}', "log-normal or uniform"),
        ("data = {bands = {high = [151, 169]}}", "bare number is read in Hz"),
        ("data = {block_duration = 5}", "needs its unit"),
        ('beam = {kind = "airy", field_of_view = "2"}', "needs its unit"),
        ("data = 3", "must be a table"),
        ("tolerance = 0,5", "line 1"),
        ("format_version = 2", "upgrade"),
    ],
)
def test_mistakes_are_named(tmp_path, text, words):
    def use():
        configuration = read(tmp_path, text)
        return configuration.data_options(), configuration.calibrator()

    with pytest.raises(bc.InputError, match=rf"c\.toml.*{words}"):
        use()


def test_a_flag_keeps_the_files_settings_for_the_same_sampler(tmp_path):
    configuration = read(tmp_path, 'sampler = {kind = "dynesty", live_points = 77}' + TEXT)
    assert attrs.evolve(
        configuration, overrides={"sampler": "dynesty"}
    ).calibrator() == attrs.evolve(EXPECTED, sampler=bc.Dynesty(live_points=77))
    assert (
        attrs.evolve(configuration, overrides={"sampler": "emcee"}).calibrator().sampler
        == bc.Emcee()
    )


def test_a_model_cannot_count_twice(tmp_path, files):
    once = f"[[sky]]\nkind = 'model_files'\nfiles = '{files / 'model.uvh5'}'\n"
    assert read(tmp_path, once).calibrator(x_orientation="north").sky[0].x_orientation == "north"
    for text, models in ((once, (files / "model.uvh5",)), (2 * once, ())):
        with pytest.raises(bc.InputError, match="count twice"):
            read(tmp_path, text).calibrator(models=models)
