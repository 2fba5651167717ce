"""`bayescal calibrate` and `apply`, down to the files that they leave."""

import errno
import subprocess
import sys

import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

import bayescal as bc
from bayescal.formats.reading import offline
from bayescal.pipeline.gain_output import GainOutput
from tests import mocks
from tests.formats.test_visibility_forms import descending, two_windows, without_feeds, x_north
from tests.mocks import read_uvcal, read_uvdata, summary_of, write_uvdata

QUICK = ("--method", "abscal", "--no-report")


@pytest.fixture(scope="module")
def perfect(tmp_path_factory):
    """All four correlations with a complete model, so that calibrated data must equal the model."""
    folder = tmp_path_factory.mktemp("perfect")
    mocks.simulate(
        missing=[],
        pols=("ee", "nn", "en", "ne"),
        max_baseline=60,
        noise=bc.RadiometerNoise(system_temperature=2),
    ).write(folder)
    return folder


def assert_equals_model(uvdata, model):
    with offline():
        uvdata.select(ant_str="cross")
    assert not uvdata.flag_array.any()
    for pol in ("ee", "nn", "en"):
        number = {"ee": -5, "nn": -6, "en": -7}[pol]
        for pair in ((0, 1), (2, 18), (5, 9)):
            found = uvdata.get_data(
                *pair, pol if uvdata.telescope.feed_array is not None else number
            )
            np.testing.assert_allclose(
                found[:, np.argsort(uvdata.freq_array)], model.get_data(*pair, pol), atol=0.05
            )


def tiny(uvdata):
    uvdata.data_array *= 1e-10


def labelled(uvdata):
    uvdata.vis_units, uvdata.pol_convention = "Jy", "avg"


def all_x_north(uvdata):
    uvdata.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    uvdata.data_array = uvdata.data_array[..., [1, 0, 3, 2]]


@pytest.mark.parametrize(
    "form", [lambda uvdata: None, descending, two_windows, tiny, labelled, all_x_north]
)
def test_the_gains_calibrate_the_data_as_they_are(form, perfect, tmp_path, run):
    uvdata, model = read_uvdata(perfect / "data.uvh5"), read_uvdata(perfect / "model.uvh5")
    with offline():
        form(uvdata)
        uvdata.channel_width = np.abs(uvdata.channel_width)
        mocks.scramble(uvdata).write_calh5(str(tmp_path / "relative.calh5"))
    raw = write_uvdata(uvdata, tmp_path / "raw.uvh5")
    status, printed = run(
        "calibrate",
        raw,
        "--gains",
        tmp_path / "relative.calh5",
        "--model",
        perfect / "model.uvh5",
        "--max-baseline",
        15,
        "--out",
        tmp_path,
        *QUICK,
    )
    assert status == 0
    assert "Warning" not in printed
    assert ("multiply" in printed, "pol_convention" in printed) == (form is tiny, False)

    assert (
        run("apply", raw, "--gains", tmp_path / "gains.calh5", "--out", tmp_path / "out.uvh5")[0]
        == 0
    )
    assert (
        "calibrated already"
        in run(
            "apply", tmp_path / "out.uvh5", "--gains", tmp_path, "--out", tmp_path / "twice.uvh5"
        )[1]
    )
    applied = read_uvdata(tmp_path / "out.uvh5")
    assert (applied.vis_units, applied.pol_convention) == ("Jy", "avg")
    assert_equals_model(applied, model)
    uvdata.pol_convention = None
    with offline():
        uvcalibrate(uvdata, read_uvcal(tmp_path / "gains.calh5"))
    assert_equals_model(uvdata, model)


def test_data_of_unknown_orientation_get_gains(perfect, tmp_path, run):
    without_feeds(uvdata := read_uvdata(perfect / "data.uvh5"))
    raw = write_uvdata(uvdata, tmp_path / "raw.uvh5")
    assert (
        run(
            "calibrate",
            raw,
            "--model",
            perfect / "model.uvh5",
            "--x-orientation",
            "north",
            "--out",
            tmp_path / "north",
            *QUICK,
        )[0]
        == 0
    )
    assert (
        read_uvcal(tmp_path / "north/gains.calh5").telescope.get_x_orientation_from_feeds()
        == "north"
    )
    assert (
        run(
            "calibrate",
            raw,
            "--model",
            perfect / "model.uvh5",
            "--x-orientation",
            "east",
            "--out",
            tmp_path,
            *QUICK,
        )[0]
        == 0
    )
    assert (
        run("apply", raw, "--gains", tmp_path / "gains.calh5", "--out", tmp_path / "out.uvh5")[0]
        == 0
    )
    assert_equals_model(read_uvdata(tmp_path / "out.uvh5"), read_uvdata(perfect / "model.uvh5"))


def test_what_has_no_data_is_flagged_and_finite(perfect, tmp_path, run):
    uvdata = read_uvdata(perfect / "data.uvh5")
    uvdata.flag_array[:, 2] = uvdata.flag_array[..., 0] = True
    uvdata.data_array[(uvdata.ant_1_array == 4) | (uvdata.ant_2_array == 4)] = np.nan
    raw = write_uvdata(uvdata, tmp_path / "raw.uvh5")
    status, printed = run(
        "calibrate",
        raw,
        "--model",
        perfect / "model.uvh5",
        "--band",
        160,
        163,
        "--calfits",
        "--out",
        tmp_path,
        *QUICK,
    )
    assert status == 0
    assert "Flagged (ee" in printed
    for name in ("gains.calh5", "gains.calfits"):
        uvcal = read_uvcal(tmp_path / name)
        assert np.isfinite(uvcal.gain_array).all()
        assert (uvcal.gain_scale, uvcal.pol_convention, uvcal.gain_convention) == (
            "Jy",
            "avg",
            "divide",
        )
        assert uvcal.flag_array[..., 0].all()
        assert uvcal.flag_array[0, :, 0, 1].tolist() == [False, False, True, False, True]
    (entry,) = summary_of(tmp_path)["solutions"]
    assert [value is None for value in entry["amplitude_std"][0]] == [False, False, True, False]
    np.testing.assert_allclose(
        np.array(entry["tip"], dtype=float), [[0.11, 0.12, np.nan, 0.1]], atol=1e-4
    )


def test_a_healthy_run_far_in_the_future_is_offline_and_quiet(tmp_path):
    mocks.simulate(start="2041-03-01T22:55:00", sky=mocks.SMALL.sky[:2], averaged=True).write(
        tmp_path
    )
    guard = (
        "import sys; sys.addaudithook(lambda event, _: event == 'socket.getaddrinfo' and "
        "__import__('os')._exit(9))"
    )
    code = f"{guard}; from bayescal.cli.main import main; sys.exit(main())"
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            code,
            "calibrate",
            "data.uvh5",
            "--model",
            "model.uvh5",
            "--out",
            "out",
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert "warning" not in (done.stdout + done.stderr).lower()
    assert all(line.endswith(("...", "%)")) for line in done.stderr.splitlines())
    assert "The exact likelihood is used" in done.stdout
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "autocorrelations.h5",
        "gains.calh5",
        "report.html",
        "solutions.h5",
        "summary.json",
    ]
    assert bc.load(tmp_path / "out").configuration["calibrator"]["beam"]["diameter"] == "14.5 m"


@pytest.mark.parametrize("role", ["data", "--model", "--gains", "--config"])
@pytest.mark.parametrize("damage", ["truncated", "empty", "text", "other type", "absent", "folder"])
def test_damaged_files_give_one_clear_message(role, damage, files, tmp_path, run):
    with offline():
        mocks.scramble(read_uvdata(files / "data.uvh5")).write_calfits(
            str(tmp_path / "gains.calfits")
        )
    own, other = ((tmp_path / "gains.calfits").read_bytes(), (files / "data.uvh5").read_bytes())[
        :: 1 if role == "--gains" else -1
    ]
    bad = tmp_path / "bad.file"
    if damage == "folder":
        bad.mkdir()
    elif damage != "absent":
        bad.write_bytes(
            {
                "truncated": own[: len(own) // 2],
                "empty": b"",
                "text": b"some notes\n",
                "other type": other,
            }[damage]
        )
    inputs = {"data": files / "data.uvh5", "--model": files / "model.uvh5", role: bad}
    status, printed = run(
        "calibrate",
        inputs.pop("data"),
        *(part for pair in inputs.items() for part in pair),
        "--out",
        tmp_path / "out",
        *QUICK,
    )
    (message,) = [line for line in printed.splitlines() if "error" in line]
    assert status == 2
    assert "bad.file" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--band", 50, 60], "No channel"),
        (["--band", 160e6, 164e6], "in MHz"),
        (["--band", 160, 162, "--band", 162, 164], "share channels"),
        (["--pol", "rr"], "ee, nn"),
        (["--max-baseline", 5], "The shortest is 14.6 m"),
        (["--sampler", "dinesty"], "Did you mean 'dynesty'"),
        (["--memory-limit", 0.002], "--max-baseline"),
    ],
)
def test_mistaken_flags(flags, words, files, tmp_path, run):
    status, printed = run(
        "calibrate",
        files / "data.uvh5",
        "--model",
        files / "model.uvh5",
        "--out",
        tmp_path / "out",
        *flags,
    )
    assert status == 2
    assert words in printed


def test_an_exact_fit_of_too_many_groups_is_thinned(tmp_path, run):
    mocks.simulate(
        array=bc.HexArray(), averaged=True, max_baseline=300, sky=mocks.SMALL.sky[2:], missing=[]
    ).write(tmp_path)
    (tmp_path / "exact.toml").write_text('likelihood = "exact"\nmax_baseline = 300')
    status, printed = run(
        *("calibrate", tmp_path / "data.uvh5", "--model", tmp_path / "model.uvh5", "--no-report"),
        *("--config", tmp_path / "exact.toml", "--memory-limit", 0.15, "--out", tmp_path / "out"),
    )
    assert status == 0
    assert "the 630 baseline groups are thinned" in printed


@pytest.mark.parametrize(
    ("error", "expected"),
    [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left on device"), 1)],
)
def test_an_earlier_result_survives(error, expected, files, tmp_path, run, monkeypatch):
    command = (
        "calibrate",
        files / "data.uvh5",
        "--model",
        files / "model.uvh5",
        "--out",
        tmp_path,
        *QUICK,
    )
    assert run(*command, "--calfits")[0] == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    status, printed = run(*command)
    assert (status, "--overwrite" in printed, "Settings" in printed) == (2, True, False)

    def fail(*arguments, **options):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(GainOutput, "convert", fail)
        assert run(*command, "--overwrite", "--seed", 1)[0] == expected
    assert {
        path.name: path.read_bytes() for path in tmp_path.iterdir() if path.name != "blocks"
    } == before
    assert run(*command, "--resume", "--seed", 1)[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "autocorrelations.h5",
        "gains.calh5",
        "solutions.h5",
        "summary.json",
    ]


def test_files_of_mixed_channel_order_are_pointed_to_apply(files, tmp_path, run):
    uvdata = read_uvdata(files / "data.uvh5")
    with offline():
        early, late = (
            uvdata.select(times=part, inplace=False)
            for part in np.split(np.unique(uvdata.time_array), 2)
        )
        descending(late)
        x_north(late)
    paths = write_uvdata(early, tmp_path / "a.uvh5"), write_uvdata(late, tmp_path / "b.uvh5")
    assert (
        "silently misapply"
        in run("calibrate", *paths, "--model", files / "model.uvh5", "--out", tmp_path, *QUICK)[1]
    )


def test_an_input_is_never_taken_for_an_old_result(files, tmp_path, run):
    with offline():
        mocks.scramble(uvdata := read_uvdata(files / "data.uvh5")).write_calfits(
            str(tmp_path / "gains.calfits")
        )
    raw = write_uvdata(uvdata, tmp_path / "raw.uvh5")
    status, printed = run(
        "calibrate",
        raw,
        "--gains",
        tmp_path / "gains.calfits",
        "--model",
        files / "model.uvh5",
        "--out",
        tmp_path,
        "--overwrite",
    )
    assert (status, "is an input" in printed, (tmp_path / "gains.calfits").exists()) == (
        2,
        True,
        True,
    )


def test_calfits_is_refused_beforehand_where_it_cannot_serve(files, tmp_path, run):
    uvdata = read_uvdata(files / "data.uvh5")
    uvdata.freq_array[0] -= 3e5
    status, printed = run(
        "calibrate",
        write_uvdata(uvdata, tmp_path / "raw.uvh5"),
        "--model",
        files / "model.uvh5",
        "--calfits",
        "--out",
        tmp_path,
    )
    assert (status, "Drop --calfits" in printed) == (2, True)
