"""hera_cal's `apply_cal` on our calfits files, beside `bayescal apply` and the true sky."""

import tempfile
from pathlib import Path

import numpy as np

import bayescal as bc
from tests.benchmarks.measuring import process, required
from tests.mocks import read_uvcal, read_uvdata, write_uvdata
from tests.raw_mocks import simulate_raw

_STEPS = Path(__file__).with_name("hera_cal_steps.py")
_AMPLITUDES = {
    "ordinary gains": 900.0,
    "faint gains": 1e-9,
    "one faint channel": [1.0] * 7 + [1e-8],
}
# That of single precision, in which data may be stored.
_ROUNDING = 1e-5


def _compare(label, amplitude, solver, folder):
    options = {"array": bc.HexArray(side=3), "channels": 8, "pols": ("ee", "nn")}
    mock = simulate_raw(folder, amplitude=amplitude, **options)
    uvdata, out = read_uvdata(folder / "data.uvh5"), folder / "result"
    names = uvdata.telescope.antenna_names = [f"Antenna-number-{n}" for n in mock.array.numbers]
    data = write_uvdata(uvdata, folder / "raw.uvh5")
    results = bc.calibrate(
        data, model=folder / "model.uvh5", solver=solver, calfits=True, out=out, report=False
    )
    ours = bc.apply(data, results, log=lambda text: None)
    gains, applied = out / "gains.calfits", folder / "applied.uvh5"
    process(required("BAYESCAL_PEERS"), _STEPS, "apply", data, gains, applied)
    theirs = read_uvdata(applied)
    both = ~(ours.flag_array | theirs.flag_array)
    error = np.abs(theirs.data_array[both] / ours.data_array[both] - 1).max()
    truth = mock.truth["ee"]
    seen = np.stack([theirs.get_data(p, q, "ee") for p, q in truth.pairs], axis=-1)
    good = ~np.stack([theirs.get_flags(p, q, "ee") for p, q in truth.pairs], axis=-1)
    scale = np.vdot(truth.data[good], seen[good]).real / np.sum(np.abs(truth.data[good]) ** 2)
    print(
        f"{label}, {solver} solver, calh5 in {results.to_uvcal().gain_convention}: {both.sum()} "
        f"visibilities differ by at most {error:.1e}, and are {scale:.3f} of the true sky; "
        f"bayescal flags {ours.flag_array.sum()} and hera_cal {theirs.flag_array.sum()}"
    )
    assert error < _ROUNDING
    assert (ours.flag_array == theirs.flag_array).all()
    assert list(read_uvcal(gains).telescope.antenna_names) == names


def in_hera_cal():
    required("BAYESCAL_PEERS")
    for label, amplitude in _AMPLITUDES.items():
        for solver in ("redundant", "sky"):
            with tempfile.TemporaryDirectory() as scratch:
                _compare(label, amplitude, solver, Path(scratch))
