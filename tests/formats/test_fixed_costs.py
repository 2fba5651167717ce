"""What spares each process work must not change what it reads."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st

from bayescal.formats import earth_orientation, gain_files, recent_files
from bayescal.formats.reading import offline
from bayescal.formats.uvdata_files import open_uvdata
from bayescal.formats.visibility_files import VisibilityFiles


@given(st.floats(0, 1.02))
def test_the_earths_orientation_is_astropys(share):
    with offline():
        ours, theirs = iers.earth_orientation_table.get(), iers.IERS_Auto.open()
        assert ours is not theirs
        first, last = 2_400_000.5 + theirs["MJD"].value[[0, -1]]
        # The last year is predicted, and comes from another file.
        dates = np.array([first + share * (last - first), last - 500 * share, last + share])
        for name, unit in (("ut1_utc", "s"), ("pm_xy", "arcsec"), ("dcip_xy", "arcsec")):
            found, expected = (
                u.Quantity(getattr(table, name)(dates)).to_value(unit) for table in (ours, theirs)
            )
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_another_layout_of_the_earths_orientation_is_noticed(tmp_path):
    lines = Path(iers.IERS_B_FILE).read_text("latin-1").splitlines()[-9:]
    (shifted := tmp_path / "final").write_text("\n".join(f"0 {line}" for line in lines))
    with pytest.raises(ValueError, match="one row of small values a day"):
        earth_orientation.daily_values(shifted, Path(iers.IERS_A_FILE))


@pytest.mark.parametrize("settled", [False, True])
def test_a_header_is_kept_only_while_it_is_true(files, tmp_path, monkeypatch, settled):
    monkeypatch.setattr(recent_files, "_SETTLED", -np.inf if settled else np.inf)
    path, parsed = Path(shutil.copy(files / "data.uvh5", tmp_path)), []

    def read():
        return recent_files.remembered(
            path, "test", lambda: parsed.append(1) or open_uvdata(path, header_only=True)
        )

    freqs, before = read().freq_array.copy(), path.stat()
    read().freq_array[:] = 0
    np.testing.assert_array_equal(read().freq_array, freqs)
    assert len(parsed) == (1 if settled else 3)
    with h5py.File(path, "r+") as file:
        file["Header/freq_array"][...] = 2 * freqs
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_array_equal(read().freq_array, 2 * freqs)


def test_gains_are_the_same_whether_read_whole_or_in_part(shared, monkeypatch):
    data = VisibilityFiles.open([shared / "hera/zen.2458098.45361.raw.uvh5"], "east")
    gains = gain_files.GainFiles.open(
        [shared / "hera/zen.2458098.45361.omni.calfits"], data.telescope
    )
    rows, channels = [2, 3, 7], [9, 20, 21, 40]
    axes = attrs.evolve(
        data.axes,
        **{name: getattr(data.axes, name)[rows] for name in ("times", "lsts", "durations")},
        # The first channel is not in the file.
        freqs=data.axes.freqs[channels] - [7e5, 0, 0, 0],
        widths=data.axes.widths[channels],
    )
    stored = gain_files.open_uvcal(gains.files[0].path, data.telescope)
    expected = np.where(stored.get_flags(12, "Jnn"), np.nan, stored.get_gains(12, "Jnn"))
    expected = expected.T[np.ix_(rows, channels)] * [np.nan, 1, 1, 1]
    assert np.isfinite(expected).any()
    for limit in (0, np.inf):
        monkeypatch.setattr(gain_files, "MOST_BYTES", limit)
        np.testing.assert_array_equal(gains.read(axes, "nn", np.array([12]))[0][..., 0], expected)


def test_a_tuned_process_compiles_all_but_pyuvdata():
    script = """
import sys
from bayescal.core.startup import tune_process
tune_process()
assert "numpy" not in sys.modules
import numba, pyuvdata
def compiled(module):
    return [each for each in vars(module).values() if numba.extending.is_jitted(each)]
assert not compiled(pyuvdata.utils.bls)
assert pyuvdata.utils.baseline_to_antnums(2048 * 3 + 7 + 2**16, Nants_telescope=9) == (3, 7)
assert numba.extending.is_jitted(numba.njit(lambda: 0))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
