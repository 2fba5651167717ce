"""What the report says of each solution, and of them all."""

import attrs

from bayescal.results.shortfalls import mostly_flagged
from bayescal.results.solution import Solution
from bayescal.results.store import StoredResults
from bayescal.results.summary import comparison_of
from bayescal.results.wording import error_text

_UNRELIABLE = {"optimiser_unconverged", "unrelated", "gain_model_rejected"}


@attrs.frozen(kw_only=True)
class Block:
    """What the page says of one solution. A night's solutions are too large to keep."""

    number: int
    label: str
    pol: str
    title: str
    start: float
    varies: bool
    by_antenna: bool
    chi2: float
    amplitude: str
    error: str
    evidence: str
    hyperparameters: dict[str, str]
    warnings: tuple[str, ...]
    codes: tuple[str, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, number: int, label: str, solution: Solution) -> "Block":
        """Describe the solution with this place and label in a result."""
        return cls(
            number=number,
            label=label,
            pol=solution.pol,
            title=solution.title,
            start=float(solution.axes.times[0]),
            varies=len(solution.amplitude) > 1,
            by_antenna=solution.gain_errors is not None,
            chi2=solution.reduced_chi2,
            amplitude=dict(solution.summary_rows())["amplitude"],
            error=error_text(solution),
            evidence=solution.evidence_text,
            hyperparameters={
                name: f"{mean:.3g} ± {std:.2g}"
                for name, (mean, std) in solution.hyperparameters.items()
            },
            warnings=solution.warnings,
            codes=solution.warning_codes,
            notes=solution.notes,
        )


def _in_bands(blocks: list[Block]) -> str:
    bands = list(dict.fromkeys(block.label for block in blocks))
    # A longer list would swamp the sentence that it stands in.
    return ", ".join(bands) if len(bands) <= 4 else f"{len(bands)} sub-bands"


def _on_warnings(blocks: list[Block], *, by_band: bool) -> str:
    if not (warned := [block for block in blocks if block.warnings]):
        return "All checks passed."
    text = (
        f"Warnings on {len(warned)} of {len(blocks)} solutions: read them before you use the gains."
    )
    if not by_band:
        return text
    if unreliable := [block for block in warned if _UNRELIABLE & set(block.codes)]:
        text += (
            f" Do not use {len(unreliable)} of them, in {_in_bands(unreliable)}: those gains are "
            "unreliable, even where they are not flagged."
        )
    doubted = {block.label for block in warned}
    if clean := [block for block in blocks if block.label not in doubted]:
        text += f" All checks passed in {_in_bands(clean)}."
    return text


def verdict(results: StoredResults, blocks: list[Block], cautions: list[str]) -> tuple[str, str]:
    """Return a grade for the page's colour, and a sentence. `cautions` are the smoother's."""
    if results.kind == "demo":
        return "good", "The same simulated data, calibrated without and with a fitted sky."
    failed, doubtful = (
        sum(gap["failed"] for gap in results.gaps),
        sum(bool(block.warnings) for block in blocks),
    )
    text = _on_warnings(blocks, by_band=results.kind == "calibration")
    if results.kind == "comparison":
        comparison = comparison_of(results)
        text = " ".join([comparison.verdict, *comparison.notes, text])
    elif results.kind == "smoothing":
        text = "These gains are smoothed. Their flux scale and phase slopes are the input's."
    elif results.kind == "relative":
        doubtful = len(results.inspection.get("warnings", ()))
        text = "These are relative gains. Their scale and phase slopes are arbitrary."
    if cautions:
        doubtful += 1
        text = " ".join([text.replace("All checks", "The checks of the fit"), *cautions])
    if lost := len(results.inspection.get("lost_files", ())):
        count = len(results.configuration["data_files"])
        return "bad", f"{lost} of {count} files could not be used, and their times have no gains."
    if empty := mostly_flagged(results.inspection):
        return "bad", " ".join(empty) + (f" {text}" if doubtful else "")
    if failed:
        return (
            "bad",
            f"{failed} of {len(blocks) + len(results.gaps)} blocks failed, and their gains are "
            "flagged." + (f" {text}" if doubtful else ""),
        )
    return "doubtful" if doubtful else "good", text
