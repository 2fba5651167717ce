"""summary.json: the means, error bars and warnings, for any language to read."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from bayescal.core.data import Json, Real
from bayescal.formats import atomic, autocorrelations
from bayescal.reduction.relative.antenna_fit import median
from bayescal.results import smooth, store
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution

FILE = "summary.json"
FORMAT_VERSION = 1

BY_FILE = "gains-by-file"

RESULT_FILES = (
    store.FILE,
    FILE,
    smooth.MERGED,
    smooth.UNSMOOTHED,
    smooth.FILE,
    autocorrelations.FILE,
    "gains.calfits",
    "gains.bcal",
    "gains.fits",
    BY_FILE,
    "report.html",
    "comparison.png",
    "demo.png",
)
"""Every file that a result may have. Overwriting a result removes those of the old one."""


def _nullable(values: Real | float | tuple[float, float]) -> Any:
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _further_terms(solution: Solution) -> Json:
    samples, found = solution.samples, {}
    if (phases := samples.subarray_phases) is not None:
        found["subarray_phases"] = _nullable(samples.mean(phases))
        found["subarray_phases_std"] = _nullable(samples.std(phases))
    if solution.cross_phase is not None and solution.cross_phase_std is not None:
        found["cross_phase"] = _nullable(solution.cross_phase)
        found["cross_phase_std"] = _nullable(solution.cross_phase_std)
    if solution.gain_errors is not None:
        found["antennas"] = solution.antennas.numbers.tolist()
        found["gain_errors"] = _nullable(median(solution.gain_errors, axis=(0, 1)))
    if solution.drift is not None:
        means = solution.drift.mean(axis=1).T
        found["drift"] = dict(zip(("log_amplitude", "tip", "tilt"), means.tolist(), strict=False))
    return found


def entry(solution: Solution, label: str) -> Json:
    """Return one item of the list of solutions."""
    evidence = [None, None] if solution.evidence is None else _nullable(solution.evidence)
    names = [name + suffix for name in ("amplitude", "tip", "tilt") for suffix in ("", "_std")]
    return {
        "label": label,
        "pol": solution.pol,
        "times_jd": solution.axes.times.tolist(),
        "freqs_hz": solution.axes.freqs.tolist(),
        **{name: _nullable(getattr(solution, name)) for name in names},
        **_further_terms(solution),
        "flux_scale_error": _nullable(solution.flux_scale_error),
        "log_evidence": evidence[0],
        "log_evidence_error": evidence[1],
        "reduced_chi2": solution.reduced_chi2,
        "hyperparameters": {
            name: {"mean": mean, "std": std}
            for name, (mean, std) in solution.hyperparameters.items()
        },
        "diagnostics": {name: _nullable(value) for name, value in solution.diagnostics.items()},
        "warnings": list(solution.warnings),
        "warning_codes": list(solution.warning_codes),
        "notes": list(solution.notes),
    }


def _jump_size(jump: Json) -> str:
    """Name whichever of A and the phases has changed by at least a third as much as the other."""
    change, phase = float(np.expm1(jump["log_amplitude"])), jump.get("phase_rad", 0)
    parts = [f"A by {change:+.1%}"] if abs(change) >= phase / 3 else []
    if phase > abs(change) / 3:
        parts.append(f"the phase of a typical baseline by {phase:.2g} rad")
    return " and ".join(parts)


def jump_sentences(results: store.StoredResults) -> list[str]:
    """Name the real jumps that joining the blocks has kept."""
    return [
        f"The {each['pol']} gains really jump at "
        + (f"{each['freq_hz'] / 1e6:.2f} MHz from " if each["freq_hz"] else "")
        + f"JD {each['time_jd']:.5f}, {_jump_size(each)}. That is kept."
        for each in results.jumps
    ]


def comparison_of(results: store.StoredResults) -> Comparison:
    """Regroup the solutions of a stored comparison by model."""
    grouped: dict[str, list[Solution]] = {}
    for label, solution in zip(results.labels, results, strict=True):
        grouped.setdefault(label, []).append(solution)
    return Comparison(grouped, tuple(results.configuration.get("comparison_notes", ())))


def write_result(
    folder: Path, solutions: Iterable[Solution], **header: object
) -> store.StoredResults:
    """Write solutions.h5 and summary.json, holding one solution in memory at a time."""
    store.write(folder / store.FILE, solutions, **header)
    results = store.load(folder)
    write_summary(results, folder)
    return results


def write_summary(results: store.StoredResults, folder: Path) -> None:
    """Write summary.json, with what the folder holds of a smoothing."""
    head = {
        "format_version": FORMAT_VERSION,
        "bands": results.configuration.get("bands", []),
        "gaps": results.gaps,
        "jumps": results.jumps,
        **results.inspection,
    }
    if record := smooth.record_in(folder):
        head["smoothing"] = record["feeds"]
        if decided := smooth.decisions(record):
            head["smoothing_decisions"] = decided
    if results.kind == "comparison":
        comparison = comparison_of(results)
        head["ranking"] = [attrs.asdict(rank) for rank in comparison.ranking]
        head["preferred"] = comparison.preferred
    with (folder / FILE).open("w") as stream:
        stream.write(json.dumps(head)[:-1] + ', "solutions": [')
        for number, (solution, label) in enumerate(zip(results, results.labels, strict=True)):
            stream.write(
                ("," if number else "") + "\n" + json.dumps(entry(solution, label), allow_nan=False)
            )
        stream.write("\n]}\n")


def save(
    solutions: Solution | Iterable[Solution], folder: str | Path, *, overwrite: bool = False
) -> None:
    """Store solutions where `load` and `bayescal report` can read them."""
    listed = [solutions] if isinstance(solutions, Solution) else list(solutions)
    with atomic.claimed(Path(folder)):
        atomic.check_writable(Path(folder), RESULT_FILES, overwrite=overwrite)
        with atomic.staged(Path(folder), RESULT_FILES) as scratch:
            write_result(scratch, listed, labels=[solution.pol for solution in listed])
