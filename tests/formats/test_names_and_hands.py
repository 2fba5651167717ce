"""Names that formats cannot spell, faint gains in calfits, and files of one polarisation."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from pyuvdata import utils

import bayescal as bc
from bayescal.formats.reading import offline
from tests.mocks import read_uvcal, read_uvdata, scramble, write_uvdata
from tests.raw_mocks import gain_error, gains_in, simulate_raw

SMALL = {
    "array": bc.HexArray(side=3),
    "channels": 4,
    "missing": (),
}
NAMES = [
    f"Antenne-n°{number}" if number % 2 else f"Antenna-number-{number}" for number in range(19)
]


def rename(path, telescope, names):
    with h5py.File(path, "r+") as file:
        for key, value in (
            ("telescope_name", np.bytes_(telescope.encode())),
            ("antenna_names", np.array([name.encode() for name in names])),
        ):
            del file["Header"][key]
            file["Header"][key] = value


@pytest.mark.parametrize("solver", ["redundant", "sky"])
def test_faint_gains_and_awkward_names_reach_every_file(solver, tmp_path):
    mock = simulate_raw(tmp_path, pols=("ee", "nn"), amplitude=1e-9, **SMALL)
    data, out = tmp_path / "data.uvh5", tmp_path / "résultat"
    rename(data, "Télescope", NAMES)
    forms = {"calfits": True, "hyperdrive": True, "per_file": True}
    model = {
        "model": tmp_path / "model.uvh5",
        "solver": solver,
        "config": {"method": "abscal"},
    }
    bc.calibrate(data, out=out, report=False, **model, **forms)

    uvcal = read_uvcal(out / "gains.calh5")
    assert (uvcal.telescope.name, list(uvcal.telescope.antenna_names)) == ("Télescope", NAMES)
    assert uvcal.gain_convention == "multiply"
    with offline():
        theirs = utils.uvcalibrate(read_uvdata(data), uvcal, inplace=False)
    for path in (out / "gains.calfits", out / "gains-by-file/data.gains.calfits"):
        # hera_cal divides by the stored numbers, whatever the header says of them.
        stored = read_uvcal(path)
        assert gain_error(stored.gain_array[..., 0].T, mock.antenna_gains("ee")) < 0.1
        assert stored.gain_convention == "divide"
        names = fits.getdata(path, "ANTENNAS")["ANTNAME"]
        assert [name.encode().decode("unicode_escape") for name in names] == NAMES
    bc.apply(data, out / "gains.calfits", tmp_path / "calibrated.uvh5")
    ours = read_uvdata(tmp_path / "calibrated.uvh5")
    assert (ours.telescope.name, ours.flag_array.any()) == ("Télescope", False)
    np.testing.assert_allclose(ours.data_array, theirs.data_array, rtol=1e-5)


def test_names_that_another_program_has_cut_are_matched_by_number(files, tmp_path):
    uvdata = read_uvdata(files / "data.uvh5")
    uvdata.telescope.antenna_names = [f"Station{number}" for number in range(19)]
    uvcal = scramble(uvdata)
    with offline():
        uvcal.write_calfits(str(tmp_path / "cut.calfits"))
    found = gains_in(write_uvdata(uvdata, tmp_path / "data.uvh5"), tmp_path / "cut.calfits", "ee")
    np.testing.assert_allclose(found[0], uvcal.gain_array[:, :, 0, 0].T)


@pytest.mark.parametrize("solver", ["redundant", "sky"])
def test_one_file_for_each_polarisation(solver, tmp_path):
    mock = simulate_raw(tmp_path, pols=("ee", "nn", "en", "ne"), **SMALL)
    whole = read_uvdata(tmp_path / "data.uvh5")
    with offline():
        parts = {pol: whole.select(polarizations=[pol], inplace=False) for pol in whole.get_pols()}
    paths = [write_uvdata(part, tmp_path / f"zen.{pol}.uvh5") for pol, part in parts.items()]
    options = {
        "model": tmp_path / "model.uvh5",
        "solver": solver,
        "config": {"method": "abscal"},
    }
    split = bc.calibrate(paths, out=tmp_path / "split", report=False, **options)
    assert not split.failures
    for pol in ("ee", "nn"):
        found = gains_in(tmp_path / "data.uvh5", split.folder / "gains.calh5", pol)
        assert gain_error(found, mock.antenna_gains(pol)) < 0.1
    crossed, expected = (
        bc.apply(data, split, log=print).get_data(0, 1, "en")
        for data in (tmp_path / "zen.en.uvh5", tmp_path / "data.uvh5")
    )
    np.testing.assert_allclose(crossed, expected)
    with pytest.raises(bc.InputError, match="needs the parallel hands"):
        bc.read_visibilities(tmp_path / "zen.en.uvh5")
