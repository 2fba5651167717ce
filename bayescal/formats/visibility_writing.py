"""Visibilities as pyuvdata objects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayescal.core.data import Antennas, Inexact, Visibilities
from bayescal.formats import headers
from bayescal.formats.reading import offline

if TYPE_CHECKING:
    from pyuvdata import UVData


def to_uvdata(
    blocks: Sequence[Visibilities], antennas: Antennas, *, in_jansky: bool, history: str
) -> "UVData":
    """Join the polarisations of one block in an unprojected `UVData` whose x feeds point east."""
    from pyuvdata import UVData

    axes, pairs = blocks[0].axes, blocks[0].pairs
    numbers = {
        block.pol: headers.POL_NUMBERS[block.pol.translate(str.maketrans("en", "xy"))]
        for block in blocks
    }
    blocks = sorted(blocks, key=lambda block: -numbers[block.pol])

    def rows(name: str) -> Inexact:
        stacked = np.stack([getattr(block, name).swapaxes(1, 2) for block in blocks], axis=-1)
        return stacked.reshape(-1, *stacked.shape[2:])

    with offline():
        uvdata = UVData.new(
            freq_array=axes.freqs,
            channel_width=axes.widths,
            polarization_array=np.array([numbers[block.pol] for block in blocks]),
            times=axes.times,
            integration_time=axes.durations,
            antpairs=pairs,
            do_blt_outer=True,
            time_axis_faster_than_bls=False,
            telescope=headers.telescope_of(antennas),
            update_telescope_from_known=False,
            data_array=rows("data"),
            nsample_array=rows("nsamples"),
            flag_array=rows("nsamples") == 0,
            vis_units="Jy" if in_jansky else "uncalib",
            history=history,
        )
    uvdata.pol_convention = "avg" if in_jansky else None
    return uvdata
