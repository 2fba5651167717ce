"""The one reader of visibilities, against pyuvdata's own arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayescal.formats import file_reader
from bayescal.formats.reading import offline
from bayescal.formats.visibility_files import VisibilityFiles
from tests.mocks import read_uvdata, write_uvdata


@settings(max_examples=4)
@given(slab=st.integers(10, 3000), by_baseline=st.booleans(), row=st.integers(1, 18))
def test_any_slabs_give_the_same_block(slab, by_baseline, row, files, tmp_path_factory):
    uvdata = read_uvdata(files / "model.uvh5")
    pair = uvdata.get_antpairs()[row]
    rows = np.flatnonzero((uvdata.ant_1_array == pair[0]) & (uvdata.ant_2_array == pair[1]))
    # One pair is stored in reverse, and has no samples: that is no model without any nsample.
    uvdata.nsample_array[rows] = 0
    expected = np.dstack(
        [uvdata.get_data(*each, "nn") * (each != pair) for each in uvdata.get_antpairs()]
    )
    with offline():
        uvdata.conjugate_bls(rows)
        uvdata.reorder_blts("baseline" if by_baseline else "time")
    index = VisibilityFiles.open(
        [write_uvdata(uvdata, tmp_path_factory.mktemp("slabs") / "m.uvh5")]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(file_reader, "_BLOCK_SLAB_VALUES", slab)
        patch.setattr(file_reader, "_WORTH_SKIPPING", slab / 100)
        block = index.read(index.axes, "nn", index.pairs, in_jansky=True)
    np.testing.assert_array_equal(block.data, expected)
    assert np.array_equal(block.nsamples > 0, expected != 0)
