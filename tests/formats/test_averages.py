"""Flagged antennas in data whose pairs only label redundant averages."""

import numpy as np
import pytest

import bayescal as bc
from bayescal.formats.dataset import Dataset
from tests.mocks import simulate


def test_a_flagged_label_loses_its_gain_and_no_average(tmp_path):
    (mock := simulate(averaged=True)).write(tmp_path)
    data, flags = tmp_path / "data.uvh5", bc.Flags(antennas=[0])
    expected, found = (
        bc.Calibrator(sky=mock.true_sky)
        .calibrate(bc.read_visibilities(data, flags=each))
        .antenna_gains()
        for each in (None, flags)
    )
    assert np.isnan(found[..., 0]).all()
    np.testing.assert_allclose(found[..., 1:], expected[..., 1:], rtol=1e-6)
    assert "look redundantly averaged" in Dataset.open(data, flags=flags).notes[0]


@pytest.mark.parametrize("averaged", [True, False])
def test_a_flagged_antennas_own_data_still_go(averaged, tmp_path):
    simulate(averaged=averaged, max_baseline=100).write(tmp_path)
    whole = bc.read_visibilities(tmp_path / "data.uvh5")
    flags = bc.Flags(antennas=[0], bands=[(159.5e6, 160.5e6)])
    block = bc.read_visibilities(tmp_path / "data.uvh5", flags=flags)
    own = (block.pairs[:, 0] == 0) & (whole.nsamples[0, 0] == 1) & (block.pairs[:, 1] > 0)
    assert own.any()
    assert not block.nsamples[:, 0].any()
    assert ((block.nsamples[0, 1] == 0) == own)[1:].all()
