"""Real HERA data, and observations simulated by other code."""

import json

import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

import bayescal as bc
from bayescal import metrics
from bayescal.formats.reading import offline
from tests.mocks import read_uvcal, read_uvdata, summary_of, warns


def test_hera_agrees_with_hera_cal(shared, tmp_path, run):
    stem = shared / "hera/zen.2458098.45361"
    raw, relative, theirs = (
        f"{stem}.{end}" for end in ("raw.uvh5", "omni.calfits", "hera_cal.abs.calfits")
    )
    models = [
        part for path in sorted(shared.glob("hera/*.model.uvh5")) for part in ("--model", path)
    ]
    assert (
        run("calibrate", raw, "--gains", relative, *models, "--band", 151, 169, "--out", tmp_path)[
            0
        ]
        == 0
    )
    entries = summary_of(tmp_path)["solutions"]
    assert [entry["pol"] for entry in entries] == ["ee", "nn"]
    for entry in entries:
        before, after = (
            bc.read_visibilities(
                raw, gains=path, pol=entry["pol"], band=(151e6, 169e6)
            ).relative_gains
            for path in (relative, theirs)
        )
        ratio = np.array(entry["amplitude"][0]) / np.nanmean(
            (np.abs(after) / np.abs(before)) ** 2, axis=(0, 2)
        )
        assert abs(ratio.mean() - 1) < 0.12
        assert np.abs(ratio - 1).max() < 0.2
        assert 0.7 < entry["reduced_chi2"] < 1.3
        assert entry["warnings"] == []

    uvdata = read_uvdata(raw)
    with offline():
        uvcalibrate(uvdata, read_uvcal(tmp_path / "gains.calh5"))
    band = (uvdata.freq_array > 151e6) & (uvdata.freq_array < 169e6)
    assert uvdata.get_flags(0, 1, "ee").all()
    assert (uvdata.get_flags(24, 25, "ee") == ~band).all()
    solution = bc.load(tmp_path)[0]
    known = solution.sky.known[
        ..., np.abs(solution.sky.baselines - [14.6, 0, 0]).sum(axis=1).argmin()
    ]
    assert np.abs(uvdata.get_data(24, 25, "ee")[:, band].mean() / known.mean() - 1) < 0.25


@pytest.mark.parametrize("field", ["field-a", "field-b", "field-c"])
def test_simulated_fields(field, shared, tmp_path, run):
    folder, ripples = shared / "simulated" / field, {}
    truth = {
        name: np.array(values)
        for name, values in json.loads((folder / "truth.json").read_text()).items()
    }
    for method in ("abscal", "bayescal"):
        assert (
            run(
                "calibrate",
                folder / "data.uvh5",
                "--model",
                folder / "model.uvh5",
                "--method",
                method,
                "--no-report",
                "--out",
                tmp_path / method,
            )[0]
            == 0
        )
        (solution,) = bc.load(tmp_path / method)
        ripples[method] = metrics.ripple_spectrum(
            truth["amplitude"] / solution.amplitude[0], truth["freqs_hz"]
        )[1][0]
    assert (
        0.5
        < metrics.mahalanobis_per_parameter(
            solution, truth["amplitude"], truth["tip"], truth["tilt"]
        )
        < 2
    )
    assert ripples["abscal"] > 30 * ripples["bayescal"]
    assert solution.warnings == ()


def test_a_poor_model_of_real_data_is_called_unreliable(shared):
    data = bc.read_visibilities(
        shared / "hera/zen.2458045.40140.calibrated.uvh5", band=(153e6, 170e6)
    )
    known = [
        bc.HealpixMap(file=shared / "sky/gsm2016_165mhz.fits"),
        bc.Catalogue(file=shared / "sky/G4Jy_catalogue_18012020.fits"),
    ]
    solution = bc.Calibrator(sky=[*known, bc.FittedDiffuse(), bc.FittedSources()]).calibrate(data)
    assert warns(solution, "flux scale is unreliable")
