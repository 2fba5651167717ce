"""Which solver is chosen by default, and that the choice changes nothing else."""

import json

import attrs
import numpy as np
import pytest

import bayescal as bc
from bayescal.calibration.circumstances import Circumstances
from bayescal.core.data import Pointing
from bayescal.instrument.layout import Layout
from bayescal.pipeline.job import Job
from tests.raw_mocks import simulate_raw

SOURCE = bc.PointSource(ra="165 deg", dec="-30 deg", flux=20)
USUAL = bc.Calibrator(sky=[SOURCE, bc.AutomaticSky()])


def pointing(mount):
    return Pointing(centres=frozenset({(1.0, -0.5)}), mount=mount, directions=np.ones((3, 1)))


@pytest.mark.parametrize(
    ("tied", "count", "data", "settings", "expected", "words"),
    [
        (0, 52, {}, {}, "sky", "none of the 52"),
        (72, 128, {}, {"refit": False}, "sky", "72 of the 128"),
        (0, 52, {"raw": False}, {}, "redundant", "relative gains"),
        (79, 79, {}, {}, "redundant", "fewer than 80"),
        (19, 19, {"pointing": pointing("steered")}, {}, "sky", "track"),
        (19, 19, {"pointing": pointing("fixed")}, {}, "redundant", "fewer"),
        (91, 91, {}, {"max_baseline": 100}, "sky", "91 antennas"),
        (91, 91, {"raw": False}, {}, "redundant", "relative gains"),
        (91, 91, {}, {"sky": SOURCE}, "redundant", "abscal"),
        (91, 91, {}, {"sky": [SOURCE, bc.FittedSources()]}, "redundant", "fitted sky"),
        (91, 91, {}, {"gains": bc.FourierGains()}, "redundant", "given gains"),
        (91, 91, {}, {"sampler": bc.Emcee()}, "redundant", "given sampler"),
    ],
)
def test_the_choice_and_its_reason(tied, count, data, settings, expected, words):
    layout = Layout(tied=np.arange(count) < tied, averaged=False)
    given = Circumstances(**{"layout": layout, "raw": True, "pointing": None} | data)
    solver, (note,) = USUAL.solver.chosen(attrs.evolve(USUAL, **settings), lambda: given)
    assert solver == {"sky": bc.SkySolver(), "redundant": bc.RedundantSolver()}[expected]
    assert f"“{expected}”" in note
    assert words in note


def test_an_irregular_array_is_calibrated_and_compared_with_no_options(tmp_path):
    array = bc.RandomArray(count=10, radius=60)
    mock = simulate_raw(tmp_path, array=array, integrations=4, channels=8, missing=())
    files = {"model": tmp_path / "model.uvh5", "report": False, "workers": 1}
    results = bc.calibrate(tmp_path / "data.uvh5", **files)
    assert "none of the 10 antennas" in results.configuration["notes"][0]
    error = bc.metrics.gain_error(results[0], mock.antenna_gains("ee"))
    assert error < 2 * np.median(results[0].gain_errors) < 0.2
    in_memory = bc.Calibrator(sky=[mock.known_sky, bc.AutomaticSky()]).calibrate(mock.visibilities)
    assert bc.metrics.gain_error(in_memory, results[0].antenna_gains()) < 1e-3

    models = {"right": {}, "wrong": {"sky": [attrs.evolve(SOURCE, flux=200)]}}
    assert bc.compare(models, tmp_path / "data.uvh5", **files).preferred == "right"
    with pytest.raises(bc.InputError, match="the same solver"):
        bc.compare({"a": {}, "b": {"solver": "redundant"}}, tmp_path / "data.uvh5", **files)


def test_work_of_a_released_version_resumes_with_the_redundant_solver(tmp_path, monkeypatch):
    simulate_raw(tmp_path, array=bc.HexArray(side=6), sky=SOURCE, missing=(), channels=2)

    def stop(*_):
        raise KeyboardInterrupt

    def solver_of(**arguments):
        lines = []
        with pytest.raises(KeyboardInterrupt):
            bc.calibrate(
                tmp_path / "data.uvh5", model=tmp_path / "model.uvh5", log=lines.append, **arguments
            )
        return next(line.split()[1] for line in lines if line.startswith("  solver"))

    monkeypatch.setattr(Job, "finish", stop)
    assert solver_of().startswith("sky")
    solver_of(solver="redundant", out=tmp_path / "out")
    manifest = tmp_path / "out/blocks/manifest.json"
    record = json.loads(manifest.read_text())
    del record["calibrator"]["solver"]
    assert record["data"]["block_bandwidth"] == "20000000.0 Hz"
    manifest.write_text(json.dumps(record))
    assert solver_of(resume=True, out=tmp_path / "out") == "redundant"
