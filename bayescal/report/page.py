"""report.html: one self-contained page, made from a stored result alone."""

import json
from collections import Counter
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np

from bayescal.reduction.inspection import sentences
from bayescal.report import figures
from bayescal.report.overview import overview
from bayescal.report.pictures import (
    Picture,
    inspection_pictures,
    smoothing_pictures,
    solution_pictures,
)
from bayescal.report.verdict import Block, verdict
from bayescal.results import smooth, wording
from bayescal.results.store import StoredResults
from bayescal.results.summary import comparison_of, jump_sentences

FILE = "report.html"

# The page shows the first few blocks that have warnings, and folds the others away. The second
# limit bounds the size of the page.
_MOST_WARNED, _MOST_LISTED = 10, 1000


def write_report(results: StoredResults, folder: Path) -> None:
    """Write report.html, and for a comparison or the demonstration its main picture too."""
    labelled = enumerate(zip(results.labels, results, strict=True))
    blocks = [Block.of(number, label, each) for number, (label, each) in labelled]
    by_antenna = any(block.by_antenna for block in blocks)
    ranking, pictures = None, {}
    if results.kind == "comparison":
        comparison = comparison_of(results)
        ranking, pictures["Ranking"] = (
            comparison.table(),
            [Picture("Evidence of each model.", figures.evidence(comparison))],
        )
    elif results.kind == "demo":
        truth = {name: np.array(values) for name, values in results.configuration["truth"].items()}
        figure = figures.against_truth(dict(zip(results.labels, results, strict=True)), **truth)
        pictures["Against the truth"] = [
            Picture("Errors of the gains, and the power of their spurious ripples.", figure)
        ]
    for (picture,) in pictures.values():
        (folder / f"{results.kind}.png").write_bytes(picture.png())

    # A result that is being written has its gains beside the page.
    beside = folder if (folder / smooth.MERGED).exists() else results.path.parent
    smoothing = smooth.record_in(beside)
    warned = [block for block in blocks if block.warnings][:_MOST_LISTED]
    template = jinja2.Template(
        resources.files(__package__).joinpath("page.html").read_text("utf-8"), autoescape=True
    )
    page = template.render(
        results=results,
        blocks=blocks,
        verdict=verdict(results, blocks, smooth.cautions(smoothing)),
        overview=overview(results, beside),
        warned=warned[:_MOST_WARNED],
        more_warned=warned[_MOST_WARNED:],
        notes=[
            *dict.fromkeys(results.configuration.get("notes", ())),
            *wording.merged_notes(
                [(f"{block.pol}, {block.label}", block.notes) for block in blocks]
            ),
        ],
        legend=wording.legend(by_antenna=by_antenna),
        ranking=ranking,
        lists={
            "Antennas and flags": sentences(results.inspection),
            "Smooth gains": smooth.sentences(smoothing),
            "Gains": jump_sentences(results),
        },
        reflections=smooth.reflections(smoothing),
        pictures=pictures
        | {"Antennas and flags": inspection_pictures(results, by_antenna=by_antenna)}
        | {"Smooth gains": smoothing_pictures(smoothing, beside)}
        | solution_pictures(results, blocks),
        hyperparameters=list(Counter(name for block in blocks for name in block.hyperparameters)),
        configuration=json.dumps(
            {key: value for key, value in results.configuration.items() if key != "file_stamps"},
            indent=2,
            ensure_ascii=False,
        ),
    )
    (folder / FILE).write_text(page, "utf-8", errors="replace")
