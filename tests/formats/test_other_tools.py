"""Gains for CASA and hyperdrive, applied to the stored values by those tools' own equations."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

import bayescal as bc
from bayescal.formats import hyperdrive
from bayescal.formats.reading import offline
from tests.mocks import read_uvcal, read_uvdata, write_uvdata
from tests.tracking import FREQS, NUMBERS, Plain, observed, tracked, with_second_source, write_ms

tables = pytest.importorskip("casacore.tables")
OPTIONS = {"solver": Plain(), "report": False, "workers": 1}
PLAIN = ("--solver", "tests.tracking:Plain", "--no-report", "--workers", 1)


def columns(path, *names):
    with tables.table(str(path), ack=False) as table:
        return [table.getcol(name) for name in names]


def as_casa_applies(data, gains):
    """Return the parallel hands of V / (g_p g_q*), with the solutions of each row's time."""
    values, first, second, times = columns(data, "DATA", "ANTENNA1", "ANTENNA2", "TIME")
    solutions, antennas, solved = columns(gains, "CPARAM", "ANTENNA1", "TIME")
    start, end = (
        solutions[((antennas == ends[:, None]) & (abs(solved - times[:, None]) < 1)).argmax(axis=1)]
        for ends in (first, second)
    )
    return values[..., [0, 3]] / (start * end.conj())


def as_hyperdrive_applies(data, gains):
    """Return J_p V J_qᴴ for the first timeblock. The tiles are the antennas in their order."""
    values, *ends = columns(data, "DATA", "ANTENNA1", "ANTENNA2")
    floats = fits.getdata(gains, "SOLUTIONS")[0]
    jones = (floats[..., ::2] + 1j * floats[..., 1::2]).reshape(len(NUMBERS), -1, 2, 2)
    start, end = jones[np.searchsorted(NUMBERS, ends)]
    return (start @ values.reshape(start.shape) @ end.conj().mT).reshape(values.shape)[..., [0, 3]]


def test_a_calibrator_on_circular_feeds(run, tmp_path):
    raw, out = observed(tracked()), tmp_path / "result"
    data = write_ms(raw, tmp_path / "data.ms")
    status, printed = run("calibrate", data, "--point-source", 2, "--casa", "--out", out, *PLAIN)
    assert status == 0, printed
    assert "x feeds" not in printed
    assert read_uvcal(out / "gains.calh5").jones_array.tolist() == [-1, -2]
    np.testing.assert_allclose(as_casa_applies(data, out / "gains.bcal"), 2, atol=0.06)
    flags, antennas = columns(out / "gains.bcal", "FLAG", "ANTENNA1")
    assert (flags.all(axis=(1, 2)) == ~np.isin(antennas, NUMBERS)).all()

    assert run("apply", data, "--gains", out, "--out", tmp_path / "applied.uvh5")[0] == 0
    applied = read_uvdata(tmp_path / "applied.uvh5")
    np.testing.assert_allclose(applied.data_array[..., :2], 2, atol=0.06)
    np.testing.assert_allclose(applied.uvw_array, raw.uvw_array, atol=1e-6)

    for flags, cause in (
        (["--point-source", "--hyperdrive"], "these are circular"),
        (["--model-column"], "no MODEL_DATA column"),
    ):
        status, printed = run("calibrate", data, *flags, "--out", tmp_path / "other", *PLAIN)
        assert (status, cause in printed, (tmp_path / "other").exists()) == (2, True, False)


@pytest.mark.parametrize("sign", ["casa", "lofar"])
def test_a_model_column_of_either_sign(sign, tmp_path):
    sky, out = with_second_source(tracked("xy")), tmp_path / "result"
    data = write_ms(
        observed(sky), tmp_path / "data.ms", model_data=sky.data_array, flip_conj=sign == "casa"
    )
    # Now the set is as another program writes it. Its window is the third, and has weights of 1/σ².
    with tables.table(str(data), readonly=False, ack=False) as main:
        main.removekeyword("pyuvdata_flip_conj")
        main.putcol("WEIGHT_SPECTRUM", 1e4 * main.getcol("WEIGHT_SPECTRUM"))
    for name, column, values in (
        ("HISTORY", "APPLICATION", "other"),
        ("HISTORY", "ORIGIN", "other"),
        ("HISTORY", "MESSAGE", "other"),
        ("SPECTRAL_WINDOW", "ASSOC_SPW_ID", np.array([2])),
    ):
        with tables.table(str(data / name), readonly=False, ack=False) as table:
            table.putcell(column, range(table.nrows()), values)
    read = bc.read_visibilities(data, pol="ee")
    np.testing.assert_allclose(read.phase_paths.ravel(), sky.uvw_array[:, 2], atol=1e-6)
    assert (read.nsamples == 1).all()

    results = bc.calibrate(data, model_column=True, hyperdrive=True, out=out, **OPTIONS)
    results.write_gains(tmp_path / "gains.bcal")
    model = columns(data, "MODEL_DATA")[0][..., [0, 3]]
    np.testing.assert_allclose(as_casa_applies(data, tmp_path / "gains.bcal"), model, atol=0.06)
    np.testing.assert_allclose(as_hyperdrive_applies(data, out / "gains.fits"), model, atol=0.06)
    assert set(*columns(tmp_path / "gains.bcal", "SPECTRAL_WINDOW_ID")) == {2}
    np.testing.assert_allclose(
        columns(tmp_path / "gains.bcal/SPECTRAL_WINDOW", "CHAN_FREQ")[0][2], FREQS
    )


def test_hyperdrives_axes(tmp_path):
    uvdata = observed(tracked("xy"))
    with offline():
        uvdata.reorder_freqs(channel_order="-freq")
    data = write_uvdata(uvdata, tmp_path / "data.uvh5")
    options = {"point_source": 2, "hyperdrive": True, "out": tmp_path / "result", **OPTIONS}
    with pytest.raises(bc.InputError, match="Solve both"):
        bc.calibrate(data, options=bc.DataOptions(pols="ee"), **options)
    flags, halves = bc.Flags(antennas=["4e"]), bc.DataOptions(block_duration="30 s")
    uvcal = bc.calibrate(data, flags=flags, options=halves, per_file=True, **options).to_uvcal()
    with fits.open(tmp_path / "result/gains-by-file/data.gains.fits") as units, offline():
        assert units[1].name == "SOLUTIONS"
        assert units[1].data.shape == (2, len(NUMBERS), len(FREQS), 8)
        assert (np.isnan(units[1].data).any(axis=(0, 2, 3)) == (NUMBERS == 4)).all()
        assert (units["TILES"].data["Flag"] == (NUMBERS == 4)).all()
        assert units["CHANBLOCKS"].data["Freq"].tolist() == FREQS.tolist()
        np.testing.assert_allclose(
            units[1].data[1, 0, :, 6:] @ [1, 1j], 1 / uvcal.gain_array[0, ::-1, -1, 1].conj()
        )
        seconds = Time(np.unique(uvdata.time_array), format="jd").gps[:, None]
        blocks = units["TIMEBLOCKS"].data
        within = (blocks["Start"] <= seconds) & (seconds <= blocks["End"])
        assert within.tolist() == 3 * [[True, False]] + 3 * [[False, True]]

        uvcal.gain_array, uvcal.gain_convention = 1 / uvcal.gain_array, "multiply"
        hyperdrive.write(uvcal, tmp_path / "inverted.fits")
        np.testing.assert_allclose(fits.getdata(tmp_path / "inverted.fits", 1), units[1].data)
