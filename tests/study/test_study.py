import json

import bayescal as bc
from bayescal.study import experiment, reproduction


def test_the_demo_shows_the_difference(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bayescal-demo").mkdir()
    status, printed = run("demo")
    assert status == 0
    row = next(line for line in printed.splitlines() if line.startswith("power added"))
    standard, ours = map(float, row.split()[-2:])
    assert ours < min(standard / 30, 1)
    assert "bayescal calibrate" in printed
    assert bc.load("bayescal-demo-2").labels
    assert (tmp_path / "bayescal-demo-2/report.html").is_file()
    assert (tmp_path / "bayescal-demo-2/demo.png").read_bytes().startswith(b"\x89PNG")


def test_reproduce_writes_its_table_and_figures(tmp_path, run, monkeypatch):
    monkeypatch.setattr(experiment, "_LONG", 60.0)
    for module in (experiment, reproduction):
        monkeypatch.setattr(module, "LEVELS", ("low", "high"))
    assert run("reproduce", "--out", tmp_path)[0] == 0
    study = json.loads((tmp_path / "study.json").read_text())
    assert "synthetic" in study["description"]
    for scores in study["medians"].values():
        assert scores["perfect"]["amplitude_bias"] < 2e-4
        assert scores["bayescal_default"]["tip_bias"] < scores["abscal_short"]["tip_bias"] / 10
        assert (
            scores["bayescal_default"]["mahalanobis"]
            < 2.5
            < 1e3
            < scores["abscal_long"]["mahalanobis"]
        )
    assert (tmp_path / "bias_table.md").read_text("utf-8").count("\n| ") == 2 + 2 * 7
    assert len(list(tmp_path.glob("*.png"))) == 3
