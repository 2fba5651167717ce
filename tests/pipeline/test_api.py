"""The ways in from Python, against the command and against pyuvdata."""

import attrs
import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

import bayescal as bc
from bayescal.formats.reading import offline
from tests import mocks
from tests.mocks import read_uvcal, read_uvdata, summary_of
from tests.raw_mocks import gain_error, simulate_raw, split_in_time

PLAIN = 'method = "abscal"\nsampler = { kind = "importance", effective_samples = 50 }\n'


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Two raw files, their model, and what the function makes of them."""
    folder = tmp_path_factory.mktemp("night")
    mock = simulate_raw(folder, array=bc.HexArray(side=3), integrations=4, channels=16, missing=())
    (folder / "plain.toml").write_text(PLAIN)
    raw, options = split_in_time(folder / "data.uvh5", 2), bc.DataOptions(block_duration="30 s")
    given = {"config": folder / "plain.toml", "options": options, "report": False}
    results = bc.calibrate(raw, model=folder / "model.uvh5", smooth=True, **given)
    return folder, raw, given, results, mock


def test_the_function_gives_the_commands_gains(night, tmp_path, run):
    folder, raw, _, results, mock = night
    command = ("calibrate", *raw, "--model", folder / "model.uvh5", "--smooth", "--no-report")
    command += ("--config", folder / "plain.toml", "--block-minutes", 0.5, "--out", tmp_path)
    assert run(*command)[0] == results.failures == 0
    assert len(results) == 2
    np.testing.assert_array_equal(
        results.to_uvcal().gain_array, read_uvcal(tmp_path / "gains.calh5").gain_array
    )
    assert gain_error(results.smooth.gains("ee"), mock.antenna_gains("ee")) < 0.02


def test_objects_serve_as_their_files_do_and_can_be_resumed(night, tmp_path):
    folder, raw, given, results, _ = night
    data, out = list(map(read_uvdata, raw)), tmp_path / "out"
    given = given | {"model": read_uvdata(folder / "model.uvh5"), "smooth": True, "out": out}
    found = bc.calibrate(data, per_file=True, **given)
    np.testing.assert_allclose(found.smooth.gains("ee"), results.smooth.gains("ee"), rtol=1e-6)
    assert (out / "gains-by-file/zen.1.gains.calh5").exists()
    assert [each.name for each in tmp_path.iterdir()] == ["out"]
    assert bc.calibrate(data, resume=True, **given).notes[0] == "No block was left to do."
    given["model"].pol_convention = "sum"
    with pytest.raises(bc.InputError, match=r"model\.uvh5 has changed"):
        bc.calibrate(data, resume=True, **given)
    bc.calibrate(data[0], overwrite=True, **given | {"smooth": False})
    with pytest.raises(bc.InputError, match="has been replaced"):
        found.to_uvcal()


def test_apply_agrees_with_pyuvdata_and_leaves_its_input(night, tmp_path):
    _, raw, _, results, _ = night
    uvdata, uvcal = read_uvdata(raw[0]), results.to_uvcal()
    with offline():
        expected = uvcalibrate(uvdata, uvcal, inplace=False, time_check=False)
    results.write_gains(tmp_path / "gains.calfits")
    for gains in (results, results.smooth, uvcal, tmp_path / "gains.calfits"):
        found = bc.apply(uvdata, gains, tmp_path / "out.uvh5", overwrite=True)
        np.testing.assert_allclose(found.data_array, expected.data_array, rtol=1e-4)
    assert read_uvdata(tmp_path / "out.uvh5").vis_units == "Jy"
    assert uvdata.vis_units == "uncalib"
    with pytest.raises(bc.InputError, match="is an input"):
        bc.apply(raw[0], results, raw[0], overwrite=True)
    with pytest.warns(UserWarning, match="calibrated already"):
        bc.apply(found, results)


def test_what_save_writes_can_be_smoothed_applied_and_reported(night, tmp_path):
    _, raw, _, results, _ = night
    bc.save(results, tmp_path / "saved")
    saved = bc.load(tmp_path / "saved")
    smooth = bc.Smoother().smooth(saved.folder, tmp_path / "smooth", autos=raw)
    np.testing.assert_allclose(smooth.gains("ee"), results.smooth.gains("ee"), rtol=1e-4)
    assert not bc.apply(raw[1], saved).flag_array.any()
    saved.write_gains(tmp_path / "gains.calh5")
    written, expected = map(
        read_uvcal, (tmp_path / "gains.calh5", results.folder / "unsmoothed.calh5")
    )
    np.testing.assert_allclose(written.gain_array, expected.gain_array, rtol=1e-5)
    assert "<img" in saved.write_report(tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(bc.InputError, match="is an input"):
        bc.Smoother().smooth(saved.folder, saved.folder, overwrite=True)


def test_relative_gains_from_the_function_serve_as_an_object(night):
    folder, raw, given, results, _ = night
    relative = bc.calibrate_relative(raw, config=bc.RelativeCalibrator(), report=False)
    given = given | {"config": {"method": "abscal", "sampler": mocks.HASTY}}
    for gains in (relative, relative.to_uvcal()):
        found = bc.calibrate(raw, gains=gains, model=folder / "model.uvh5", **given)
        assert gain_error(found[0].antenna_gains(), results[0].antenna_gains()) < 2e-3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"data": 3}, "paths or UVData objects, not a int"),
        ({"config": 3}, "Calibrator or a TOML file"),
        ({"smooth": "yes"}, "True, False or a Smoother"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "scheduler": "tcp://localhost:1"}, "do not go with"),
        ({"flaggers": ["antennas"]}, "instance of Flagger"),
        ({"solver": 3}, "instance of Solver"),
        ({"model": ()}, "no known sky"),
        ({"seed": -1}, "not negative"),
        ({"seed": 1.5}, "whole number"),
        ({"raw": "no"}, "true or false"),
        ({"calfits": "no"}, "true or false"),
        ({"out": 3}, "must be a path"),
        ({"config": {"gain": bc.FreeGains()}}, "Did you mean 'gains'"),
    ],
)
def test_a_wrong_argument_is_named_and_nothing_is_written(arguments, words, files, tmp_path):
    given = {"data": files / "data.uvh5", "model": files / "model.uvh5", "out": tmp_path / "out"}
    with pytest.raises(bc.InputError, match=words):
        bc.calibrate(**given | arguments)
    assert not list(tmp_path.iterdir())


def test_a_comparison_of_files_resumes_and_agrees_with_one_block(files, tmp_path, monkeypatch):
    free = bc.Calibrator(sky=bc.ModelFiles(files=files / "model.uvh5"), sampler=mocks.HASTY)
    models = {"free": free, "flat": attrs.evolve(free, gains=bc.PolynomialGains(degree=1))}
    calls, calibrate = [], bc.Calibrator.calibrate

    def interrupted(*arguments, **options):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return calibrate(*arguments, **options)

    monkeypatch.setattr(bc.Calibrator, "calibrate", interrupted)
    given = {"out": tmp_path, "workers": 1, "report": False}
    with pytest.raises(KeyboardInterrupt):
        bc.compare(models, files / "data.uvh5", **given)
    found = bc.compare(models, files / "data.uvh5", resume=True, **given)
    assert len(calls) == 5
    assert summary_of(tmp_path)["ranking"][0]["name"] == found.best
    block = bc.compare(models, bc.read_visibilities(files / "data.uvh5", pol="ee"))
    assert found["flat"][0].log_evidence == pytest.approx(block["flat"].log_evidence)
    parallel = bc.compare(models, files / "data.uvh5", workers=2, report=False)
    assert parallel.ranking[1].log_evidence == pytest.approx(found.ranking[1].log_evidence)
    with pytest.raises(bc.InputError, match="Give it files"):
        bc.compare(models, mocks.small_mock().visibilities, workers=2)
