"""Ranking models of the same data by their evidence."""

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from bayescal.core.errors import InputError, UnknownKeyError, unknown_name
from bayescal.results.solution import Solution

# Jeffreys' scale in ln Z: odds of about 3, 12 and 150 to 1.
_WEAK, _MODERATE, _STRONG = 1.0, 2.5, 5.0


@attrs.frozen(kw_only=True)
class Rank:
    """One model's standing.

    Attributes:
        log_bayes_factor: ln Z less that of the best model.
        probability: Its posterior probability, if all models were equally likely beforehand.
    """

    name: str
    log_evidence: float
    log_evidence_error: float
    log_bayes_factor: float
    probability: float


@attrs.frozen(eq=False, repr=False)
class Comparison:
    """Named models with their solutions, one for each block. Blocks count as independent.

    Attributes:
        solutions: By name. `comparison[name]` gives a model's one solution, or a list of several.
        notes: On what the comparison can tell.
    """

    solutions: Mapping[str, Sequence[Solution]]
    notes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Solution | list[Solution]:
        if name not in self.solutions:
            raise UnknownKeyError(str(unknown_name("model", str(name), self.solutions)))
        found = list(self.solutions[name])
        return found[0] if len(found) == 1 else found

    def __attrs_post_init__(self) -> None:
        (first, reference), *others = self.solutions.items()
        for name, solutions in others:
            if len(solutions) != len(reference) or not all(map(_same_data, solutions, reference)):
                raise InputError(
                    f"'{first}' and '{name}' saw different data, so their evidences cannot be "
                    "compared. Give them the same max_baseline, and known skies that cover the "
                    "same times, channels and baselines."
                )

    @property
    def ranking(self) -> list[Rank]:
        """The models, the best first."""
        totals = {
            name: sum(each.log_evidence for each in blocks)
            for name, blocks in self.solutions.items()
        }
        best = max(totals.values())
        norm = sum(np.exp(total - best) for total in totals.values())
        return [
            Rank(
                name=name,
                log_evidence=total,
                log_evidence_error=float(
                    np.linalg.norm([each.log_evidence_error for each in self.solutions[name]])
                ),
                log_bayes_factor=total - best,
                probability=float(np.exp(total - best) / norm),
            )
            for name, total in sorted(totals.items(), key=lambda item: -item[1])
        ]

    @property
    def best(self) -> str:
        """The name of the model with the highest evidence."""
        return self.ranking[0].name

    def _margin(self) -> tuple[float, float]:
        """Return the lead of the best model in ln Z, and its error."""
        first, second, *_ = self.ranking
        return -second.log_bayes_factor, float(
            np.hypot(first.log_evidence_error, second.log_evidence_error)
        )

    @property
    def preferred(self) -> str | None:
        """`best`, if it leads by more than 1 in ln Z and by more than 3 times the error."""
        margin, error = self._margin()
        return self.best if margin > max(_WEAK, 3 * error) else None

    @property
    def verdict(self) -> str:
        """The outcome in a sentence, on Jeffreys' scale."""
        (margin, error), (first, second, *_) = self._margin(), self.ranking
        lead = f"{margin:.1f} ± {error:.1f} in ln Z"
        if self.preferred is None:
            return (
                f"The evidence has no preference between “{first.name}” and “{second.name}”: "
                f"they differ by {lead}."
            )
        grade = "strongly" if margin > _STRONG else "moderately" if margin > _MODERATE else "weakly"
        return f"The evidence favours “{first.name}” {grade}, by {lead} over “{second.name}”."

    @property
    def warnings(self) -> list[str]:
        """The solutions' warnings, each with the name of its model."""
        found = (
            f"Warning ({name}): {text}"
            for name, blocks in self.solutions.items()
            for each in blocks
            for text in each.warnings
        )
        return list(dict.fromkeys(found))

    def table(self) -> list[list[str]]:
        """Return the ranking as text cells, under a header row."""
        rows = [["model", "ln Z", "ln Bayes factor", "odds against", "probability"]]
        for rank in self.ranking:
            digits = -rank.log_bayes_factor / np.log(10)
            odds = f"{10 ** abs(digits):.3g} : 1" if digits < 3 else f"10^{digits:.0f} : 1"
            evidence = f"{rank.log_evidence:.2f} ± {rank.log_evidence_error:.2f}"
            rows.append(
                [
                    rank.name,
                    evidence,
                    f"{rank.log_bayes_factor:.2f}",
                    odds,
                    f"{rank.probability:.3f}",
                ]
            )
        return rows

    def __repr__(self) -> str:
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(
            [
                *lines,
                *([self.verdict] if len(self.solutions) > 1 else []),
                *self.notes,
                *self.warnings,
            ]
        )


def _same_data(first: Solution, second: Solution) -> bool:
    powers = [each.diagnostics.get("data_power", 0) for each in (first, second)]
    if any(powers):
        # Such a solution's data are divided by its own gains, so their power stands for them.
        return first.pol == second.pol and math.isclose(*powers, rel_tol=1e-9)
    seen = first.sky.weights > 0
    return (
        first.pol == second.pol
        and first.sky.data.shape == second.sky.data.shape
        and np.allclose(first.axes.freqs, second.axes.freqs, rtol=1e-9)
        and np.array_equal(seen, second.sky.weights > 0)
        and np.allclose(first.sky.data[seen], second.sky.data[seen], rtol=1e-9, atol=0)
    )
