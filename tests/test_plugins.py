"""The packages under plugins/, as installed."""

import importlib.util

import numpy as np
import pytest

import bayescal as bc
from bayescal import testing
from bayescal.core import registry
from tests import mocks
from tests.raw_mocks import simulate_raw


def installed(kind, name):
    if name not in registry.installed(kind):
        pytest.skip(f"the plug-in that gives '{name}' is not installed")
    return registry.lookup(kind, name)


def test_the_example_components_keep_their_contracts_and_work_from_toml(run, tmp_path):
    testing.check_beam(installed("beams", "tapered")())
    testing.check_sky(installed("sky", "double_source")(ra="165 deg"))
    testing.check_flagger(installed("flaggers", "loud_antennas")())
    assert "tapered [bayescal-example]" in run("components")[1]
    parts = 'beam = {kind = "tapered", edge = 0.5}\n'
    parts += 'sky = [{kind = "double_source", ra = "166 deg", dec = "-33 deg"}]\n'
    (tmp_path / "fit.toml").write_text(parts)
    (tmp_path / "mock.toml").write_text(parts + "amplitude = 0.7\nchannels = 3\nintegrations = 3\n")
    assert run("simulate", "--config", tmp_path / "mock.toml", "--out", tmp_path)[0] == 0
    assert (
        run(
            "calibrate",
            tmp_path / "data.uvh5",
            "--config",
            tmp_path / "fit.toml",
            "--method",
            "abscal",
            "--no-report",
            "--out",
            tmp_path,
        )[0]
        == 0
    )
    np.testing.assert_allclose(bc.load(tmp_path)[0].amplitude, 0.7, rtol=1e-3)


def test_the_example_flagger_is_found_by_its_name(run, tmp_path):
    installed("flaggers", "loud_antennas")
    simulate_raw(tmp_path, array=bc.HexArray(side=2), channels=4)
    uvdata = mocks.read_uvdata(tmp_path / "data.uvh5")
    for ends in (uvdata.ant_1_array, uvdata.ant_2_array):
        uvdata.data_array[ends == 0] *= 10
    command = ("relative", mocks.write_uvdata(uvdata, tmp_path / "loud.uvh5"), "--no-report")
    printed = run(*command, "--flagger", "loud_antennas", "--out", tmp_path / "out")[1]
    assert "Flagged antennas (loud): 0." in printed


@pytest.fixture
def polychord():
    cls = installed("samplers", "polychord")
    if importlib.util.find_spec("pypolychord") is None:
        pytest.skip("pypolychord is not installed")
    return cls


def test_polychord_keeps_the_contract(polychord):
    testing.check_sampler(polychord())


def test_polychord_survives_an_exception_and_gives_no_stale_evidence(polychord):
    def broken(points):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        polychord().run(bc.Problem(ndim=2, log_likelihood=broken))
    for level in (0.0, 50.0):
        half = bc.Problem(
            ndim=2,
            log_likelihood=lambda u, level=level: np.where(
                u[:, 0] > 0, level - u[:, 1] ** 2 / 2, np.nan
            ),
        )
        samples = polychord().run(half)
        assert samples.points[:, 0].min() > 0
        assert samples.log_evidence == pytest.approx(
            level - 1.5 * np.log(2), abs=max(4 * samples.log_evidence_error, 0.2)
        )


def test_polychord_agrees_with_the_default_on_a_calibration(polychord):
    mock = mocks.simulate(channels=2, integrations=3, amplitude=0.8, tip=0.1, tilt=-0.1)
    default, nested = mocks.solve(mock), mocks.solve(mock, sampler=polychord(live_points=100))
    mocks.assert_same_gains(nested, default, 0.35)
    assert nested.log_evidence == pytest.approx(default.log_evidence, abs=0.5)


def test_without_pypolychord_the_error_says_how_to_get_it(monkeypatch):
    cls = installed("samplers", "polychord")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(bc.InputError, match="PolyChordLite"):
        cls()
