import json

import attrs
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

import bayescal as bc
from bayescal import metrics
from bayescal.instrument.coordinates import icrs_to_enu
from tests import mocks


def test_the_papers_known_values():
    simulation = bc.Simulation(sky=mocks.SMALL.sky[2], integration_time=30)
    mock = simulation.run()
    data, site = mock.visibilities, mock.array.site
    assert np.sqrt(simulation.noise.variance(data)).mean() == pytest.approx(0.475, abs=5e-4)
    residual = (data.data[..., 1:] - mock.truth["nn"].data) * np.sqrt(data.nsamples[..., 1:])
    assert residual.real.std() == pytest.approx(0.475, rel=0.08)
    start = icrs_to_enu(data.axes.times[0], data.axes.lsts[0] - 15 * 7.292115e-5, site.latitude)[2]
    zenith = SkyCoord(*start, representation_type="cartesian").spherical
    assert [zenith.lon.to_value(u.deg), zenith.lat.to_value(u.deg)] == pytest.approx(
        [164.42, -30.61], abs=0.012
    )
    assert (
        len(mock.model["nn"].pairs),
        len(attrs.evolve(simulation, max_baseline=300).run().model["nn"].pairs),
    ) == (9, 630)


def test_a_scenario_is_written_and_calibrates_to_its_truth(tmp_path, run):
    status, printed = run("simulate", "--scenario", "moderate", "--seed", 1, "--out", tmp_path)
    assert (status, "synthetic" in printed) == (0, True)
    assert run("simulate", "--scenario", "low", "--out", tmp_path)[0] == 2
    truth = json.loads((tmp_path / "truth.json").read_text())
    assert np.shape([truth[name] for name in ("freqs_hz", "amplitude", "tip", "tilt")]) == (4, 10)
    assert (
        run(
            "calibrate",
            tmp_path / "data.uvh5",
            "--model",
            tmp_path / "model.uvh5",
            "--no-report",
            "--out",
            tmp_path,
        )[0]
        == 0
    )
    (solution,) = bc.load(tmp_path)
    assert (
        0.4
        < metrics.mahalanobis_per_parameter(
            solution, *(np.array(truth[name]) for name in ("amplitude", "tip", "tilt"))
        )
        < 2.2
    )
    assert solution.warnings == ()


def test_a_seed_fixes_the_data():
    first, again, other = (mocks.simulate(seed).visibilities.data for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"amplitude": [1, 2]}, "5 numbers"),
        ({"start": "noon"}, "2020-01-01"),
        ({"pols": ["xx"]}, "Unknown"),
        ({"missing": mocks.FITTED}, "fitted sky"),
        ({"integrations": 10**5, "channels": 10**4}, "Lower"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(bc.InputError, match=words):
        mocks.simulate(**changes)
