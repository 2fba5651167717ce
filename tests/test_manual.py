"""The manual's code blocks and the examples, run as a reader would."""

import re
import shlex
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import bayescal as bc
from bayescal.config.configuration import Configuration
from bayescal.formats.reading import offline
from bayescal.pipeline.job import Job
from tests import mocks
from tests.raw_mocks import gain_error

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
    """A working folder with the files that the manual speaks of."""
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    uvdata = mocks.read_uvdata("data.uvh5")
    with offline():
        mocks.scramble(uvdata).write_calfits("omni.calfits")
        mocks.write_uvdata(uvdata, "raw.uvh5")
        Path("sources.csv").write_text("ra,dec,S150\n165,-30,10\n")
        # The manual's own calls to pyuvdata would otherwise fetch IERS tables.
        yield tmp_path


@pytest.fixture
def namespace(monkeypatch):
    """The globals of an importable module, so that classes defined in it can be pickled."""
    monkeypatch.setitem(sys.modules, "reader", types.ModuleType("reader"))
    return vars(sys.modules["reader"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, folder, run, namespace, monkeypatch):
    # A report takes as long as the fit, and other tests draw each kind.
    monkeypatch.setattr(Job, "draw", lambda *_: None)
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            path = Path(code[2 : code.index("\n")] if code.startswith("# ") else "block.toml")
            path.write_text(code)
            for each in Configuration.read(path).alternatives().values():
                assert each.data_options()
                assert each.calibrator(models=(folder / "model.uvh5",))
        else:
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                if words[0] == "bayescal":
                    status, printed = run(*words[1:])
                    assert status == 0, printed


OUTCOMES = {
    "calibrate_a_night": lambda found: (
        mocks.read_uvdata("calibrated/raw.uvh5").vis_units == "Jy"
        and Path("night/report.html").exists()
        and np.isfinite(found["results"].smooth.gains("ee")).all()
    ),
    "write_a_flagger": lambda found: (
        found["results"].inspection["channels"][0]["flags"] == {"lightning": 0.2}
        and found["results"].to_uvcal().flag_array.mean(axis=(0, 1, 3)).tolist() == [0, 0, 1, 0, 0]
    ),
    "write_a_solver": lambda found: (
        gain_error(found["results"].smooth.gains("nn"), found["mock"].antenna_gains("nn")) < 0.02
        and np.isnan(found["results"].smooth.gains("nn")[..., 3]).all()
    ),
    "calibrate_file": lambda found: (
        found["uvdata"].vis_units == "Jy" and not found["solution"].warnings
    ),
    "write_a_beam": lambda found: found["comparison"].best == "elliptical",
    "fit_a_beam": lambda found: all(
        abs(found["solution"].hyperparameters[name][0] - value)
        < 4 * found["solution"].hyperparameters[name][1]
        < 0.2 * value
        for name, value in (("airy.diameter", 14.4), ("point_source.flux", 65))
    ),
    "write_templates": lambda found: found["comparison"].preferred == "offset",
    "own_sampler": lambda found: np.allclose(found["solution"].amplitude, 1, rtol=0.05),
    "add_gain_models": lambda found: (
        found["solution"].hyperparameters["reflection.delay"][0] == pytest.approx(400e-9, rel=0.02)
        and "gain_model_rejected" in found["stiff"].warning_codes
    ),
    "write_a_sky": lambda found: np.allclose(found["solution"].amplitude, 0.9, rtol=0.1),
    "swap_samplers": lambda found: (
        np.ptp([each.amplitude for each in found["solutions"]], axis=0).max()
        < found["solutions"][0].amplitude_std.min() / 2
    ),
    "select_models": lambda found: (
        (found["temporal"].best, found["spectral"].best) == ("drift", "index -2.6")
    ),
    "power_spectrum": lambda found: (
        0.7 < found["excess"]["BayesCal"] < 1.4 < 10 < found["excess"]["absolute calibration"]
    ),
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_scripts(script, folder, namespace):
    exec(compile(script.read_text("utf-8"), script, "exec"), namespace)
    assert OUTCOMES[script.stem](namespace)


def test_example_configurations(folder, run):
    examples = ROOT / "examples"
    assert run("simulate", "--config", examples / "simulation.toml", "--out", "mock")[0] == 0
    inputs = ("mock/data.uvh5", "--model", "mock/model.uvh5", "--no-report", "--config")
    assert run("compare", *inputs, examples / "models.toml", "--out", "ranking")[0] == 0
    assert mocks.summary_of(folder / "ranking")["ranking"][0]["name"] == "constant"
    assert (
        run("calibrate", *inputs, examples / "hera.toml", "--band", 151, 169, "--out", "hera")[0]
        == 0
    )
    assert bc.load("hera")[0].tip.mean() == pytest.approx(0.05, abs=0.003)
