import re
import shutil

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure

import bayescal as bc
from bayescal import plots
from bayescal.report import figures, quality
from bayescal.report.unwrapping import unwrapped
from bayescal.report.verdict import Block, verdict
from bayescal.results.summary import write_result
from bayescal.results.wording import merged_notes
from tests import mocks
from tests.mocks import small_solution, summary_of


def page(folder):
    return re.sub(
        r'src="data:image/png;base64,[^"]+"',
        "EMBEDDED",
        (folder / "report.html").read_text("utf-8"),
    )


def test_the_page_is_self_contained_and_leads_with_the_warnings(files, tmp_path, run):
    data = shutil.copy(files / "data.uvh5", tmp_path / "<img onerror=x>$[bold].uvh5")
    assert (
        run(
            "calibrate",
            data,
            "--model",
            files / "model.uvh5",
            "--method",
            "abscal",
            "--pol",
            "nn",
            "--out",
            tmp_path,
        )[0]
        == 0
    )
    text = page(tmp_path)
    assert "&lt;img onerror=x&gt;$[bold].uvh5" in text
    assert not re.search(r"src=|href=|<script|<img onerror", text)
    assert (
        text.index("read them before")
        < text.index("Reduced χ² is")
        < text.index("EMBEDDED")
        < text.index("Provenance")
    )
    (tmp_path / "report.html").unlink()
    assert run("report", tmp_path)[0] == 0
    assert page(tmp_path) == text


@pytest.mark.parametrize("options", [{"channels": 1}, {"integrations": 1}, {}])
def test_odd_shapes_draw(options, tmp_path, run):
    mock = mocks.simulate(amplitude=0.8, tip=0.1, tilt=0.1, max_baseline=15, **options)
    bc.save(mocks.solve(mock, gains=bc.IndependentGains()), tmp_path)
    assert run("report", tmp_path)[0] == 0
    assert page(tmp_path).count("EMBEDDED") == (6 if "integrations" in options else 7)


def test_the_gain_plot_shows_the_mean_within_its_bands():
    solution, axes = small_solution(), Figure().subplots(3)
    plots.plot_gains(axes, solution, label="$5")
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), solution.tip[0])
    band = axes[1].collections[1].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 162, 1]) == pytest.approx(2 * solution.tip_std[0, 2], rel=0.2)
    assert [ax.get_ylabel()[-7:] for ax in axes[1:]] == ["(rad/m)"] * 2


def test_waterfalls_leave_gaps_empty():
    first, axes = small_solution(), Figure().subplots(1, 3)
    later = attrs.evolve(first, axes=attrs.evolve(first.axes, times=first.axes.times + 0.1))
    plots.plot_waterfalls(axes, [later, first])
    assert axes[0].collections[0].get_array().mask.all(axis=1).tolist() == 6 * [False] + [
        True
    ] + 6 * [False]


def test_the_waterfalls_labels_fit_on_the_figure():
    first = small_solution()
    later = attrs.evolve(first, axes=attrs.evolve(first.axes, times=first.axes.times + 0.1))
    figure = figures.waterfalls([first, with_samples(later, tilt=first.samples.tilt + 0.0032)])
    figure.draw_without_rendering()
    assert figure.get_tightbbox().x1 <= figure.get_figwidth()


def test_compare_ranks_alternatives_from_toml(files, tmp_path, run):
    (tmp_path / "models.toml").write_text(
        '[alternatives."fitted $ky"]\n[alternatives.known]\nmethod = "abscal"\n'
    )
    command = (
        "compare",
        files / "data.uvh5",
        "--model",
        files / "model.uvh5",
        "--pol",
        "nn",
        "--config",
        tmp_path / "models.toml",
    )
    status, printed = run(*command, "--out", tmp_path)
    assert status == 0
    assert printed.index("fitted $ky  ") < printed.index("known  ")
    ranking = summary_of(tmp_path)["ranking"]
    assert ranking[0]["log_evidence"] == pytest.approx(small_solution().log_evidence, abs=0.2)
    assert "favours “fitted $ky”" in page(tmp_path)
    assert (tmp_path / "comparison.png").stat().st_size > 5000
    assert (
        "gives no evidence" in run(*command, "--sampler", "emcee", "--out", tmp_path / "other")[1]
    )


def with_samples(solution, **changes):
    return attrs.evolve(solution, samples=attrs.evolve(solution.samples, **changes))


def test_a_wrap_of_the_slopes_is_not_shown_as_a_jump():
    ramp = np.linspace(0, 0.1, 5) * np.ones_like(small_solution().samples.tip)
    solution = with_samples(small_solution(), tip=ramp, tilt=-ramp)
    # Slopes that change no phase on a hexagonal grid of 14.6 m, from the third channel on.
    tip, tilt = 2 * np.pi / 14.6 * np.array([1, -1 / np.sqrt(3)])
    later = np.arange(len(solution.axes.freqs)) >= 2
    wrapped = with_samples(
        solution, tip=solution.samples.tip + tip * later, tilt=solution.samples.tilt + tilt * later
    )
    np.testing.assert_allclose(wrapped.antenna_gains(), solution.antenna_gains(), rtol=1e-2)
    for shown in unwrapped([wrapped, wrapped]):
        np.testing.assert_allclose(
            [shown.tip, shown.tilt], [solution.tip, solution.tilt], atol=1e-3
        )


def test_a_dead_channel_makes_no_ripples_and_a_flagged_one_no_chi2():
    solution = small_solution()
    first = np.arange(len(solution.axes.freqs)) == 0
    dead = with_samples(solution, amplitude=solution.samples.amplitude * np.where(first, 1e-3, 1))
    percent = quality.ripples({"nn": [dead]}).axes[0].lines[0].get_ydata()
    assert (np.isnan(percent) == first).all()
    assert np.nanmax(np.abs(percent)) < 10

    flagged = attrs.evolve(
        with_samples(solution, amplitude=np.where(first, np.nan, solution.samples.amplitude)),
        redundant_chi2=np.ones(solution.axes.shape) + 5000 * first,
    )
    assert quality.chi2_by_channel([("nn", flagged)]).axes[0].get_ylim()[1] < 3


def test_the_verdict_says_which_bands_to_trust(tmp_path):
    good = small_solution()
    bad = attrs.evolve(good, warnings=(bc.CodedWarning("optimiser_unconverged", "It is stuck."),))
    results = write_result(tmp_path, [bad, good], labels=["low", "high"])
    grade, text = verdict(results, [Block.of(0, "low", bad), Block.of(1, "high", good)], [])
    assert grade == "doubtful"
    assert "Do not use 1 of them, in low:" in text
    assert text.endswith("All checks passed in high.")


def test_notes_that_differ_in_their_numbers_are_given_once():
    blocks = [("a", ["Same.", "Higher by 10.5."]), ("b", ["Same.", "Higher by 7.", "Only here."])]
    assert merged_notes(blocks) == [
        "Same.",
        "Higher by 10.5. (a; the like in 1 more)",
        "Only here. (b)",
    ]
