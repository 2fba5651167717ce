"""CASA's own `applycal` beside `bayescal apply`, on the VLA calibrator scan.

BAYESCAL_CASA names a Python that has `casatasks`, `casadata` and `six`.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import bayescal as bc
from bayescal.formats.uvdata_files import open_uvdata
from tests.benchmarks.measuring import required
from tests.tracking import unpacked_vla

# With these settings CASA takes its tables of the Earth's rotation from casadata, and asks no host.
_SETTINGS = """
import casadata
measurespath, datapath = casadata.datapath, [casadata.datapath]
measures_auto_update = data_auto_update = False
"""
# The second and the fourth of four windows, and all antennas but the last, keep their numbers.
_SUBSET = """
mstransform(vis={0!r}, outputvis="four.ms", datacolumn="data", regridms=True, nspw=4)
rows = table("four.ms").query("DATA_DESC_ID % 2 == 1 && ANTENNA2 != 27")
rows.copy({1!r}, deep=True, valuecopy=True)
"""
_PREAMBLE = "from casatasks import applycal, mstransform\nfrom casatools import table\n"


def _casa(code, folder):
    (folder / "settings.py").write_text(_SETTINGS)
    environment = {**os.environ, "CASASITECONFIG": str(folder / "settings.py"), "PYTHONPATH": ""}
    done = subprocess.run(
        [required("BAYESCAL_CASA"), "-c", _PREAMBLE + code],
        cwd=folder,
        env=environment | {"HOME": str(folder)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)


def _compare(label, data, folder):
    out = folder / data.stem
    results = bc.calibrate(data, point_source=True, solver="sky", casa=True, out=out, report=False)
    ours = bc.apply(data, results, log=lambda text: None)
    table = str(out / "gains.bcal")
    _casa(f"applycal(vis={str(data)!r}, gaintable=[{table!r}], interp='linear,linearflag')", folder)
    theirs = open_uvdata(data, column="CORRECTED_DATA")
    both = ~(ours.flag_array | theirs.flag_array)
    errors = np.abs(theirs.data_array[both] / ours.data_array[both] - 1)
    print(
        f"{label}: {both.sum()} visibilities differ by at most {errors.max():.1e} of their size; "
        f"bayescal flags {ours.flag_array.sum()} and CASA {theirs.flag_array.sum()}"
    )


def applycal():
    required("BAYESCAL_CASA")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        whole, part = unpacked_vla(required("BAYESCAL_TEST_DATA"), folder), folder / "part.ms"
        _casa(_SUBSET.format(str(whole), str(part)), folder)
        _compare("the whole scan", whole, folder)
        _compare("two of four windows, and one antenna fewer", part, folder)
