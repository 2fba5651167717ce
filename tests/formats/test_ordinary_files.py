"""Valid files in the forms that users have, against the clean file's gains."""

import subprocess
import sys

import attrs
import h5py
import hdf5plugin
import numpy as np
import pytest
from astropy.io import fits

import bayescal as bc
from bayescal.formats.reading import offline
from tests import mocks
from tests.mocks import assert_same_gains, read_uvcal, read_uvdata, scramble, write_uvdata


def solve(data, model, pol="nn", **reading):
    calibrator = bc.Calibrator(sky=bc.ModelFiles(files=model), sampler=mocks.QUICK)
    return calibrator.calibrate(bc.read_visibilities(data, pol=pol, **reading))


def rewritten(uvdata, path, change):
    with h5py.File(write_uvdata(uvdata, path), "r+") as file:
        for name in ("visdata", "flags", "nsamples"):
            values, options = change(file["Data"][name][()])
            del file["Data"][name]
            file["Data"].create_dataset(name, data=values, **options)
    return path


def bitshuffled(uvdata, path):
    return rewritten(uvdata, path, lambda values: (values, dict(hdf5plugin.Bitshuffle())))


def transposed(uvdata, path):
    return rewritten(uvdata, path, lambda values: (values.swapaxes(1, 2), {}))


def flexible(uvdata, path):
    uvdata.convert_to_flex_pol()
    return write_uvdata(uvdata, path)


def astray(uvdata, path):
    telescope = uvdata.telescope
    centre = [-part.value for part in telescope.location.geocentric]
    telescope.antenna_positions = np.r_[telescope.antenna_positions, [centre]]
    telescope.antenna_numbers = np.r_[telescope.antenna_numbers, 99]
    telescope.antenna_names, telescope.Nants = [*telescope.antenna_names, "99"], telescope.Nants + 1
    for name in ("antenna_diameters", "feed_array", "feed_angle", "mount_type"):
        values = np.asarray(getattr(telescope, name))
        setattr(telescope, name, np.concatenate([values, values[:1]]))
    return write_uvdata(uvdata, path)


@pytest.mark.parametrize("form", [bitshuffled, transposed, flexible, astray])
def test_layouts_are_read_calibrated_and_applied(form, files, tmp_path, run):
    with offline():
        data, model = (
            form(read_uvdata(files / name), tmp_path / name) for name in ("data.uvh5", "model.uvh5")
        )
    for pol in ("ee", "nn"):
        found, expected = (
            bc.read_visibilities(each, pol=pol, band=(161e6, 163e6))
            for each in (data, files / "data.uvh5")
        )
        np.testing.assert_array_equal(found.data, expected.data)
    assert (
        run(
            "calibrate",
            data,
            "--model",
            model,
            "--method",
            "abscal",
            "--calfits",
            "--no-report",
            "--out",
            tmp_path,
        )[0]
        == 0
    )
    assert run("apply", data, "--gains", tmp_path, "--out", tmp_path / "out.uvh5")[0] == 0
    calibrated = solve(tmp_path / "out.uvh5", model)
    np.testing.assert_allclose(calibrated.amplitude, 1, atol=1e-3)
    assert np.nanmean(bc.RelativeCalibrator().calibrate(data).chi2("nn")) == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.parametrize(
    "name", ["bitshuffle", "flex_pol", "stray_antenna", "transposed", "wide_header"]
)
def test_the_shared_forms(name, shared):
    folder = shared / "simulated/field-b"
    found, expected = (
        solve(data, folder / "model.uvh5")
        for data in (shared / f"ordinary/{name}.uvh5", folder / "data.uvh5")
    )
    assert_same_gains(found, expected)
    assert ("noise_unlike_header" in found.warning_codes) == (name == "wide_header")


def test_compressed_files_open_in_a_fresh_process(files, tmp_path):
    path = bitshuffled(read_uvdata(files / "data.uvh5"), tmp_path / "data.uvh5")
    code = f"import bayescal; print(bayescal.read_visibilities({str(path)!r}, pol='nn').data.shape)"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True)
        == f"{mocks.small_mock().visibilities.data.shape}\n"
    )


def test_flexible_jones_and_a_zero_integration_time(files, tmp_path):
    uvdata, expected = (
        read_uvdata(files / "data.uvh5"),
        solve(files / "data.uvh5", files / "model.uvh5"),
    )
    uvcal = scramble(uvdata)
    raw = write_uvdata(uvdata, tmp_path / "raw.uvh5")
    with offline():
        uvcal.time_array += 2 / 86_400
        uvcal.set_lsts_from_time_array()
        uvcal.write_calfits(str(tmp_path / "zero.calfits"))
        uvcal.convert_to_flex_jones()
        uvcal.write_calh5(str(tmp_path / "flex.calh5"))
    fits.setval(tmp_path / "zero.calfits", "INTTIME", value=0.0)
    for name in ("flex.calh5", "zero.calfits"):
        assert_same_gains(solve(raw, files / "model.uvh5", gains=tmp_path / name), expected, 0.2)


def test_gain_files_for_the_same_time_share_their_flags_or_are_refused(files, tmp_path):
    uvcal, paths = (
        scramble(read_uvdata(files / "data.uvh5")),
        [tmp_path / f"{n}.calh5" for n in "abc"],
    )
    with offline():
        for number, path in enumerate(paths):
            each = uvcal.copy()
            each.flag_array[number] = True
            each.gain_array *= 1 + (number == 2)
            each.write_calh5(str(path))
    gains = bc.read_visibilities(files / "data.uvh5", gains=paths[:2], pol="nn").relative_gains
    assert np.flatnonzero(np.isnan(gains).all(axis=(0, 1))).tolist() == [0, 1]
    with pytest.raises(bc.InputError, match=r"a\.calh5 and .*c\.calh5 hold different gains"):
        bc.read_visibilities(files / "data.uvh5", gains=paths[::2], pol="nn")


def applied_from(run, data, folder):
    """Apply both gain files, check that they agree, and return the share that is flagged."""
    for suffix in ("calh5", "calfits"):
        assert (
            run(
                "apply",
                data,
                "--gains",
                folder / f"gains.{suffix}",
                "--out",
                folder / f"{suffix}.uvh5",
            )[0]
            == 0
        )
    first, second = (read_uvdata(folder / f"{suffix}.uvh5") for suffix in ("calh5", "calfits"))
    np.testing.assert_allclose(first.data_array, second.data_array, rtol=1e-5)
    return second.flag_array.mean()


@pytest.mark.parametrize("pause", [60, 47.3])
def test_calfits_holds_a_night_with_a_gap(pause, files, tmp_path, run):
    paths = []
    for name in ("data", "model"):
        uvdata = read_uvdata(files / f"{name}.uvh5")
        uvdata.time_array[uvdata.time_array > np.median(uvdata.time_array)] += pause / 86_400
        with offline():
            uvdata.set_lsts_from_time_array()
        paths.append(write_uvdata(uvdata, tmp_path / f"{name}.uvh5"))
    status, printed = run(
        "calibrate",
        paths[0],
        "--model",
        paths[1],
        "--method",
        "abscal",
        "--calfits",
        "--no-report",
        "--out",
        tmp_path,
    )
    assert (status, "has them off by" in printed) == (0, pause != 60)
    assert applied_from(run, paths[0], tmp_path) == 0
    assert read_uvcal(tmp_path / "gains.calfits").flag_array.any()


def test_data_averaged_by_baseline_get_calfits_that_apply(shared, tmp_path, run):
    data, model = (
        shared / "ordinary/averaged_by_baseline.uvh5",
        shared / "simulated/field-b/model.uvh5",
    )
    options = ("--calfits", "--no-report", "--out")
    assert (
        run("calibrate", data, "--model", model, "--method", "abscal", *options, tmp_path / "a")[0]
        == 0
    )
    assert applied_from(run, data, tmp_path / "a") == 0
    raw = shared / "hera/zen.2459122.30030.raw.bda.uvh5"
    assert run("relative", raw, *options, tmp_path / "b")[0] == 0
    assert applied_from(run, raw, tmp_path / "b") < 0.02


@pytest.mark.parametrize("factor", [16, 1 / 16])
def test_a_wrong_channel_width_is_named(factor):
    mock = mocks.simulate(missing=())
    data = mock.visibilities
    wrong = attrs.evolve(data, axes=attrs.evolve(data.axes, widths=factor * data.axes.widths))
    solution = bc.Calibrator(sky=mock.true_sky).calibrate(wrong)
    assert solution.warning_codes == ("noise_unlike_header",)
    assert "channel width" in solution.warnings[0]
    assert solution.reduced_chi2 == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("degrees", [20, 40])
def test_sources_that_cross_a_sharp_edge_are_not_taken_for_noise(degrees):
    beam = bc.AiryBeam(diameter=14.5, field_of_view=np.radians(degrees))
    mock = attrs.evolve(bc.scenario(seed=1), beam=beam).run(seed=1)
    solution = bc.Calibrator(sky=mock.true_sky, noise_scale=1).calibrate(mock.visibilities)
    assert not solution.warnings
    assert solution.reduced_chi2 == pytest.approx(1, abs=0.15)


def test_a_zero_nsample_is_named_in_data_and_harmless_in_a_model(files, tmp_path):
    for name in ("data", "model"):
        uvdata = read_uvdata(files / f"{name}.uvh5")
        uvdata.nsample_array[:] = 0
        write_uvdata(uvdata, tmp_path / f"{name}.uvh5")
    with pytest.raises(bc.InputError, match="nsample is zero"):
        solve(tmp_path / "data.uvh5", files / "model.uvh5")
    assert_same_gains(
        *(solve(files / "data.uvh5", each / "model.uvh5") for each in (tmp_path, files))
    )


@pytest.mark.parametrize("days", [182, 366, -3662])
def test_a_model_of_another_date_is_precessed(days, tmp_path):
    mock = mocks.simulate(missing=(), averaged=True)
    start = np.datetime64("2020-01-01T02:51:00") + np.timedelta64(round(days * 86_164.0905), "s")
    mocks.simulate(missing=(), averaged=True, start=str(start), integrations=12).write(tmp_path)
    other, same = (
        bc.Calibrator(sky=sky).calibrate(mock.visibilities)
        for sky in (bc.ModelFiles(files=tmp_path / "model.uvh5"), mock.true_sky)
    )
    # Left alone, one year moves the tip by 7e-4 rad/m.
    np.testing.assert_allclose([other.tip, other.tilt], [same.tip, same.tilt], atol=7e-5)


def test_a_sum_convention_is_noted(files, tmp_path):
    uvdata = read_uvdata(files / "model.uvh5")
    uvdata.pol_convention = "sum"
    solution = solve(files / "data.uvh5", write_uvdata(uvdata, tmp_path / "sum.uvh5"))
    assert any("twice as large as hera_cal's" in note for note in solution.notes)


@pytest.mark.parametrize("swapped", [False, True])
def test_swapped_labels_are_named(swapped, tmp_path):
    mocks.simulate(pols=("ee", "nn"), missing=bc.RandomField(fraction=0.02), averaged=True).write(
        tmp_path
    )
    uvdata = read_uvdata(tmp_path / "model.uvh5")
    uvdata.telescope.set_feeds_from_x_orientation("north" if swapped else "east", feeds=["x", "y"])
    solution = solve(tmp_path / "data.uvh5", write_uvdata(uvdata, tmp_path / "labelled.uvh5"))
    assert ("feeds_swapped" in solution.warning_codes) == swapped


def test_a_closed_pipe_costs_neither_a_traceback_nor_the_result(tmp_path):
    command = [sys.executable, "-m", "bayescal", "init", tmp_path / "my.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert (process.returncode, (tmp_path / "my.toml").exists()) == (0, True)


def test_a_jump_names_only_what_jumps():
    mock = mocks.simulate(missing=())
    data = mock.visibilities
    turns = np.exp(
        0.01j * np.arange(6)[:, None, None] * data.antennas.positions[:, 0] * np.ones((5, 1))
    )
    (warning,) = (
        each
        for each in mocks.solve(
            mock, attrs.evolve(data, relative_gains=turns), sky=mock.true_sky
        ).warnings
        if "jump" in each
    )
    assert "rad in slope" in warning
    assert "%" not in warning
