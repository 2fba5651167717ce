"""Large blocks of raw data, which are read in pieces and averaged. Small ones stand in for them."""

import pickle
import shutil
from collections import Counter

import attrs
import h5py
import numpy as np
import pytest

import bayescal as bc
from bayescal.calibration import averaging
from bayescal.calibration.antennas import choices
from bayescal.formats import uvh5
from bayescal.formats.visibility_files import VisibilityFiles
from bayescal.pipeline import block_source
from tests import tracking
from tests.mocks import read_uvdata, summary_of, write_uvdata
from tests.raw_mocks import gain_error, gain_ratios, simulate_raw, split_in_time

FILES, POLS = 4, ("ee", "nn", "en", "ne")


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    monkeypatch.setattr(averaging, "KEPT_VISIBILITIES", 10_000)
    monkeypatch.setattr(block_source, "_PIECE", 35_000)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Eight minutes of 37 antennas, which have more baselines than are watched for events."""
    folder = tmp_path_factory.mktemp("averaged")
    mock = simulate_raw(folder, integrations=8, integration_time=60, channels=16, pols=POLS)
    split_in_time(folder / "data.uvh5", FILES)
    return folder, mock


def calibrate(folder, **arguments):
    arguments = {"solver": "sky", "report": False, "workers": 1} | arguments
    return bc.calibrate(sorted(folder.glob("zen.*.uvh5")), model=folder / "model.uvh5", **arguments)


def changed(night, folder, change):
    """Copy the night, and call change(number, rows of p, rows of q, data) on each file."""
    shutil.copytree(night[0], folder)
    for number in range(FILES):
        with h5py.File(folder / f"zen.{number}.uvh5", "r+") as file:
            data = file["Data/visdata"][()]
            change(number, file["Header/ant_1_array"][()], file["Header/ant_2_array"][()], data)
            file["Data/visdata"][...] = data
    return folder


ONLY_NN = bc.DataOptions(pols=["nn"])


# A block that is one run cannot tell the skies apart by their change, which here costs accuracy.
@pytest.mark.parametrize(("minutes", "loss"), [(11, 1.1), (4.1, 2)])
def test_averages_give_the_gains_and_the_errors_of_the_whole(night, minutes, loss):
    (folder, mock), options = night, attrs.evolve(ONLY_NN, block_duration=60 * minutes)
    short, whole = (
        calibrate(folder, options=options, solver=bc.SkySolver(average=each))[0]
        for each in (True, False)
    )
    truth = mock.antenna_gains("nn")[: len(whole.axes.times)]
    assert len(short.sky.baselines) < len(whole.sky.baselines)
    assert short.warning_codes == whole.warning_codes
    assert gain_error(short.antenna_gains(), truth) < loss * gain_error(
        whole.antenna_gains(), truth
    )
    assert gain_error(short.antenna_gains(), whole.antenna_gains()) < np.median(short.gain_errors)
    assert np.median(short.gain_errors / whole.gain_errors) == pytest.approx(1, abs=0.2)
    assert np.nanmedian(short.antenna_chi2) == pytest.approx(1, abs=0.2)
    # The shortest groups keep every integration, and the fitted sky follows their fringes.
    assert short.sky.known[..., :3] == pytest.approx(whole.sky.known[..., :3], rel=0.01)
    assert short.calibrated()[..., :3] == pytest.approx(whole.calibrated()[..., :3], rel=0.05)
    assert np.nanstd(short.residuals()) < 0.5 * np.nanstd(short.residuals(fitted=False))


def test_each_part_of_each_file_is_read_once_and_threads_change_nothing(night, monkeypatch):
    reads, read_slab = Counter(), uvh5.read_slab

    def counted(path, rows, channels, products, constants):
        if len(channels) == 16 and path.name.startswith("zen"):
            reads.update((path.name, row, pol) for row in rows for pol in POLS[products])
        return read_slab(path, rows, channels, products, constants)

    monkeypatch.setattr(uvh5, "read_slab", counted)
    alone = calibrate(night[0], smooth=True)
    assert set(reads.values()) == {1}
    assert len(reads) == 8 * 703 * len(POLS)
    with h5py.File(alone.folder / "autocorrelations.h5") as file:
        expected = night[1].data["ee"].autocorrelations().transpose(2, 0, 1)
        assert file["power/ee"][()] == pytest.approx(expected, rel=1e-6)
    for mine, theirs in zip(alone, calibrate(night[0], workers=None), strict=True):
        np.testing.assert_array_equal(mine.antenna_gains(), theirs.antenna_gains())
        assert mine.notes == theirs.notes


def test_a_step_between_files_is_followed_and_a_transient_is_left_out(night, tmp_path):
    def change(number, p, q, data):
        data[(p == 7) != (q == 7)] *= -1 if number >= 2 else 1
        data[(p != q) & (np.arange(len(p)) < 703), 4:10] *= 0.5 if number == 1 else 1

    (found,) = calibrate(changed(night, tmp_path / "night", change), options=ONLY_NN)
    truth, gains = night[1].antenna_gains("nn").copy(), found.antenna_gains()
    truth[4:, :, 7] *= -1
    assert {"gain_step", "transient"} <= set(found.warning_codes)
    assert np.isnan(gains[2, 4:10]).all()
    assert np.isnan(gains).mean() < 0.1
    assert np.nanmax(np.abs(gain_ratios(gains, truth) - 1)) < 0.15


def test_a_damaged_file_and_a_brief_loss_of_an_antenna_cost_only_their_times(night, tmp_path):
    def change(number, p, q, data):
        data[(p == 7) | (q == 7)] *= number != 2

    folder = changed(night, tmp_path / "night", change)
    with h5py.File(folder / "zen.0.uvh5", "r+") as file:
        del file["Data/nsamples"]
    results = calibrate(folder, options=ONLY_NN, out=tmp_path / "out")
    gains, expected = results[0].antenna_gains(), np.zeros((8, 16, 37), dtype=bool)
    expected[:2], expected[4:6, :, 7] = True, True
    assert (np.isnan(gains) == expected).all()
    assert list(summary_of(tmp_path / "out")["lost_files"]) == [str(folder / "zen.0.uvh5")]
    assert gain_error(gains, night[1].antenna_gains("nn")) < 0.05


def test_a_drift_that_one_run_would_hide_widens_the_errors(night, tmp_path):
    def change(number, p, q, data):
        times = 2 * number + np.arange(len(p)) // 703
        data *= np.exp(0.1j * times * (1.0 * (p == 7) - (q == 7)))[:, None, None]

    options = attrs.evolve(ONLY_NN, block_duration=130)
    found = calibrate(changed(night, tmp_path / "night", change), options=options)[0]
    errors = np.median(found.gain_errors, axis=(0, 1))
    steady = np.median(calibrate(night[0], options=options)[0].gain_errors[..., 7])
    assert errors[7] ** 2 - steady**2 == pytest.approx(0.05**2, rel=0.5)


def test_times_that_the_model_lacks_are_left_out_of_the_averages(night, tmp_path):
    shutil.copytree(night[0], folder := tmp_path / "night")
    model = read_uvdata(folder / "model.uvh5")
    model.flag_array[model.time_array < np.unique(model.time_array)[3]] = True
    (folder / "model.uvh5").unlink()
    write_uvdata(model, folder / "model.uvh5")
    gains = calibrate(folder, options=ONLY_NN)[0].antenna_gains()
    assert np.isnan(gains[0]).all()
    assert gain_error(gains, night[1].antenna_gains("nn")) < 0.05


def test_a_tracked_field_is_averaged_towards_its_phase_centre(tmp_path, monkeypatch):
    monkeypatch.setattr(averaging, "KEPT_VISIBILITIES", 10)
    monkeypatch.setattr(choices, "_OF_A_WAVELENGTH", 5)
    data = write_uvdata(tracking.observed(tracking.tracked()), tmp_path / "data.uvh5")
    config = {"noise": bc.RadiometerNoise()}
    short, whole = (
        bc.calibrate(
            data, point_source=2.0, config=config, solver=bc.SkySolver(average=each), report=False
        )[0]
        for each in (True, False)
    )
    assert short.diagnostics["data_power"] != pytest.approx(
        whole.diagnostics["data_power"], rel=1e-6
    )
    assert gain_error(short.antenna_gains(), whole.antenna_gains()) < np.median(whole.gain_errors)


@pytest.mark.parametrize("odd", [None, (0, 0, 0), (333, 7, 1), (702, 15, 3)])
def test_flags_are_taken_for_constant_only_if_every_one_is_the_same(
    night, tmp_path, monkeypatch, odd
):
    monkeypatch.setattr(uvh5, "_WORTH_COMPARING", 0)
    shutil.copy(night[0] / "zen.0.uvh5", path := tmp_path / "zen.uvh5")
    with h5py.File(path, "r+") as file:
        flags = np.zeros(file["Data/flags"].shape, dtype=bool)
        flags[odd or slice(0)] = True
        del file["Data/flags"]
        file["Data"].create_dataset("flags", data=flags, chunks=(100, 5, 1), compression="lzf")
    storage = uvh5.storage_of(path)
    assert storage.constants == (None if odd else False, 1)
    assert (
        uvh5.read_slab(path, range(1406), range(16), slice(None), storage.constants)[1] == flags
    ).all()


def test_a_worker_gets_the_models_index_and_reads_no_header(night, monkeypatch):
    model = bc.ModelFiles(files=night[0] / "model.uvh5")
    assert pickle.loads(pickle.dumps(model)) == model
    pairs = model._index.pairs
    monkeypatch.delattr(VisibilityFiles, "open")
    assert (pickle.loads(pickle.dumps(model))._index.pairs == pairs).all()
