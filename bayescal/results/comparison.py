"""Ranking models of the same data by their evidence."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from bayescal.core.errors import InputError
from bayescal.results.solution import Solution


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
    """Named models with their solutions, one for each block. Blocks count as independent."""

    solutions: Mapping[str, Sequence[Solution]]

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
        return "\n".join([*lines, *self.warnings])


def _same_data(first: Solution, second: Solution) -> bool:
    seen = first.sky.weights > 0
    return (
        first.pol == second.pol
        and np.array_equal(seen, second.sky.weights > 0)
        and np.allclose(first.sky.data[seen], second.sky.data[seen], rtol=1e-9, atol=0)
    )
