"""report.html: one self-contained page, made from a stored result alone."""

import base64
import io
import json
from collections import Counter
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import attrs
import jinja2
import numpy as np
from matplotlib.figure import Figure

from bayescal.core.data import Json
from bayescal.reduction.inspection import sentences
from bayescal.report import antennas, figures, quality
from bayescal.report.overview import overview
from bayescal.results import smooth
from bayescal.results.solution import Solution
from bayescal.results.store import Results
from bayescal.results.summary import comparison_of, jump_sentences

FILE = "report.html"

_MOST_WARNINGS, _MOST_LISTED = 20, 2000
_MOST_SERIES = 4

_CHI2 = (
    "Noise alone gives about 1, or less against the sky, since the fitted sky takes some of it. A "
    "spike is interference; a raised level is a model or antennas that do not fit."
)
_DELAYS = (
    "On the three shortest baseline groups, in one typical block. Where a solid line lies above "
    "the grey one, the errors of A and the slopes would hide a 10 mK signal. They come from the "
    "posterior, and leave out the noise of each antenna's own gain."
)
_RIPPLES = (
    "The same, less a parabola in each sub-band, with the 1σ error of what is left. Ripples beyond "
    "that error are real."
)


@attrs.frozen(kw_only=True)
class _Block:
    """What the page says of one solution. A night's solutions are too large to keep."""

    number: int
    label: str
    pol: str
    title: str
    start: float
    varies: bool
    chi2: float
    evidence: str
    hyperparameters: dict[str, str]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


@attrs.frozen
class _Picture:
    caption: str
    figure: Figure

    def png(self) -> bytes:
        stream = io.BytesIO()
        self.figure.savefig(stream, format="png", pil_kwargs={"compress_level": 3})
        return stream.getvalue()

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png()).decode()


def _blocks(results: Results) -> Iterator[_Block]:
    for number, (label, each) in enumerate(zip(results.labels, results, strict=True)):
        yield _Block(
            number=number,
            label=label,
            pol=each.pol,
            title=each.title,
            start=float(each.axes.times[0]),
            varies=len(each.amplitude) > 1,
            chi2=each.reduced_chi2,
            evidence=each.evidence_text,
            hyperparameters={
                name: f"{mean:.3g} ± {std:.2g}"
                for name, (mean, std) in each.hyperparameters.items()
            },
            warnings=each.warnings,
            notes=each.notes,
        )


def _verdict(results: Results, blocks: list[_Block]) -> tuple[str, str]:
    """Return a grade for the page's colour, and a sentence."""
    if results.kind == "demo":
        return "good", "The same simulated data, calibrated without and with a fitted sky."
    failed, doubtful = (
        sum(gap["failed"] for gap in results.gaps),
        sum(bool(block.warnings) for block in blocks),
    )
    text = (
        f"Warnings on {doubtful} of {len(blocks)} solutions: read them before you use the gains."
        if doubtful
        else "All checks passed."
    )
    if results.kind == "comparison":
        comparison = comparison_of(results)
        text = " ".join([comparison.verdict, *comparison.notes, text])
    elif results.kind == "smoothing":
        text = "These gains are smoothed. Their flags, scale and slopes are the input's."
    elif results.kind == "relative":
        doubtful = len(results.inspection.get("warnings", ()))
        text = "These are relative gains. Their scale and phase slopes are arbitrary."
    if lost := len(results.inspection.get("lost_files", ())):
        count = len(results.configuration["data_files"])
        return "bad", f"{lost} of {count} files could not be used, and their times have no gains."
    if failed:
        return (
            "bad",
            f"{failed} of {len(blocks) + len(results.gaps)} blocks failed, and their gains are "
            "flagged." + (f" {text}" if doubtful else ""),
        )
    return "doubtful" if doubtful else "good", text


def _inspection_pictures(results: Results) -> list[_Picture]:
    record, pictures = results.inspection, []
    if record.get("antennas"):
        caption = "How well each antenna agrees with its redundant groups. Noise alone gives 1."
        pictures.append(_Picture(caption, antennas.array_map(record)))
    if record.get("channels"):
        figure = antennas.flagged_channels(record, results.configuration["bands"])
        pictures.append(_Picture("The share of each channel's times that is flagged.", figure))
    return pictures


def _smoothing_pictures(record: Json) -> list[_Picture]:
    if not record:
        return []
    caption = (
        "The ripples of the antennas' gains in one integration, as mean power about each gain's "
        "delay and straight line. Smoothing removes the flat floor of noise, and keeps what "
        "stands above it. Each dot is one reflection."
    )
    return [_Picture(caption, figures.smoothing(record))]


def _pictures(results: Results, blocks: list[_Block]) -> dict[str, list[_Picture]]:
    """Choose the figures. Their number does not grow with the number of blocks."""
    if not blocks:
        return {}
    calibration = results.kind == "calibration"
    series: dict[str, list[_Block]] = {}
    for block in blocks:
        series.setdefault(block.pol if calibration else f"{block.label} ({block.pol})", []).append(
            block
        )
    series = dict(list(series.items())[:_MOST_SERIES])
    typical = {
        name: sorted(members, key=lambda block: block.chi2)[(len(members) - 1) // 2]
        for name, members in series.items()
    }

    shown = {name: results[block.number] for name, block in typical.items()}
    named = {
        f"{name}, {typical[name].label}" if calibration else name: each
        for name, each in shown.items()
    }
    every = ((name, results[block.number]) for name, members in series.items() for block in members)
    pictures = {
        "Gains": _gain_pictures(results, series, typical),
        "χ² by channel": [_Picture(_CHI2, quality.chi2_by_channel(every))],
        "Delay spectrum": [_Picture(_DELAYS, quality.calibration_error(named))],
    }

    close = shown
    if results.kind == "comparison":
        best = comparison_of(results).best
        close = {block.label: results[block.number] for block in blocks if block.label == best}
    elif len(blocks) > len(series):
        by_chi2 = sorted(blocks, key=lambda block: block.chi2)
        close = {
            "Median χ²": results[by_chi2[len(blocks) // 2].number],
            "Highest χ²": results[by_chi2[-1].number],
        }
    return pictures | _close_ups(dict(list(close.items())[:2]))


def _gain_pictures(
    results: Results, series: dict[str, list[_Block]], typical: dict[str, _Block]
) -> list[_Picture]:
    """Show the gains at each series' typical time, and any change over time."""

    def spectra() -> dict[str, Iterator[Solution]]:
        return {
            name: map(
                results.__getitem__, [b.number for b in members if b.start == typical[name].start]
            )
            for name, members in series.items()
        }

    several = any(len({block.start for block in members}) > 1 for members in series.values())
    caption = (
        "The amplitude A, and the east and north phase slopes, with 68% and 95% credible bands"
        + (", for a time block of median χ²." if several else ".")
    )
    pictures = [
        _Picture(caption, figures.gains(spectra())),
        _Picture(_RIPPLES, quality.ripples(spectra())),
    ]
    for name, members in series.items():
        if several or members[0].varies:
            pictures.append(
                _Picture(
                    f"{name}: change over time. Grey is flagged.",
                    figures.waterfalls(results[block.number] for block in members),
                )
            )
    return pictures


def _close_ups(solutions: dict[str, Solution]) -> dict[str, list[_Picture]]:
    """Show the residuals and the missing sky of a few named solutions."""
    titles = {
        name: each.title if name == each.pol else f"{name}: {each.title}"
        for name, each in solutions.items()
    }
    return {
        "Residuals": [
            _Picture(titles[name], figures.residuals(each)) for name, each in solutions.items()
        ],
        "Missing sky and hyperparameters": [
            _Picture(
                f"{titles[name]}. Posteriors are blue, and their priors grey.",
                figures.missing_sky(each),
            )
            for name, each in solutions.items()
            if each.sky.missing_map is not None or len(each.hyperparameters) > 1
        ],
    }


def write_report(results: Results, folder: Path) -> None:
    """Write report.html, and for a comparison or the demonstration its main picture too."""
    blocks, pictures = list(_blocks(results)), {}
    ranking = None
    if results.kind == "comparison":
        comparison = comparison_of(results)
        ranking, pictures["Ranking"] = (
            comparison.table(),
            [_Picture("Evidence of each model.", figures.evidence(comparison))],
        )
    elif results.kind == "demo":
        truth = {name: np.array(values) for name, values in results.configuration["truth"].items()}
        figure = figures.against_truth(dict(zip(results.labels, results, strict=True)), **truth)
        pictures["Against the truth"] = [
            _Picture("Errors of the gains, and the power of their spurious ripples.", figure)
        ]
    for (picture,) in pictures.values():
        (folder / f"{results.kind}.png").write_bytes(picture.png())

    # A result that is being written has its gains beside the page.
    beside = folder if (folder / smooth.MERGED).exists() else results.path.parent
    smoothing = smooth.record_in(beside)
    warnings = [(block, text) for block in blocks for text in block.warnings][:_MOST_LISTED]
    template = jinja2.Template(
        resources.files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True
    )
    page = template.render(
        results=results,
        blocks=blocks,
        verdict=_verdict(results, blocks),
        overview=overview(results, beside),
        warnings=warnings[:_MOST_WARNINGS],
        more_warnings=warnings[_MOST_WARNINGS:],
        notes=list(
            Counter(
                [
                    *results.configuration.get("notes", ()),
                    *(note for block in blocks for note in block.notes),
                ]
            )
        ),
        ranking=ranking,
        lists={
            "Antennas and flags": sentences(results.inspection),
            "Smooth gains": smooth.sentences(smoothing),
            "Gains": jump_sentences(results),
        },
        reflections=smooth.reflections(smoothing),
        pictures=pictures
        | {"Antennas and flags": _inspection_pictures(results)}
        | {"Smooth gains": _smoothing_pictures(smoothing)}
        | _pictures(results, blocks),
        hyperparameters=list(Counter(name for block in blocks for name in block.hyperparameters)),
        configuration=json.dumps(
            {key: value for key, value in results.configuration.items() if key != "file_stamps"},
            indent=2,
            ensure_ascii=False,
        ),
    )
    (folder / FILE).write_text(page, "utf-8", errors="replace")
