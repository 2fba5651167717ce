"""Settling a job's solver once, from its headers, so that all blocks and models share it."""

from collections.abc import Mapping
from functools import cache, partial

import attrs

from bayescal.calibration.calibrator import Calibrator
from bayescal.calibration.circumstances import Circumstances
from bayescal.calibration.relative import RelativeCalibrator
from bayescal.core.data import Json
from bayescal.core.errors import InputError
from bayescal.instrument.arrays import placed
from bayescal.pipeline.selection import Selection
from bayescal.reduction.raw_data import layout_of


def with_solvers(
    selection: Selection, calibrators: Mapping[str, Calibrator], begun: Json
) -> tuple[dict[str, Calibrator], dict[str, tuple[str, ...]]]:
    """Give each calibrator the solver that it will use. Also return the notes on those."""
    data = cache(partial(_circumstances, selection, list(calibrators.values()), begun))
    choices = {name: each.solver.chosen(each, data) for name, each in calibrators.items()}
    kinds = {solver.uses_redundancy for solver, _ in choices.values()}
    if len(kinds) > 1:
        raise InputError(
            "Some of the models are fitted to redundant averages and some to each baseline, so "
            "their evidences cannot be compared. Give them all the same solver."
        )
    if kinds.pop() and selection.relative and not (layout := data().layout).redundant:
        raise InputError(
            f"The redundant solver needs a redundant array, but {layout.text}. Use --solver sky. "
            "If the data have their relative gains applied already, pass --no-raw."
        )
    return (
        {name: attrs.evolve(calibrators[name], solver=each) for name, (each, _) in choices.items()},
        {name: notes for name, (_, notes) in choices.items()},
    )


def _circumstances(
    selection: Selection, calibrators: list[Calibrator], begun: Json
) -> Circumstances:
    dataset, relative, first = selection.dataset, selection.relative, calibrators[0]
    asked = ["a comparison of models"] * (len(calibrators) > 1)
    if relative is not None:
        asked += ["the given flaggers"] * bool(relative.flaggers)
        usual = RelativeCalibrator().max_antenna_chi2
        asked += ["the given max_antenna_chi2"] * (relative.max_antenna_chi2 != usual)
    earlier = [*begun.get("models", {}).values(), *filter(None, [begun.get("calibrator")])]
    return Circumstances(
        layout=layout_of(dataset, placed(first.array, dataset.files.antennas), first.tolerance),
        raw=relative is not None,
        pointing=dataset.files.pointing,
        for_redundancy=tuple(asked),
        # The released versions had that solver alone, and did not record it.
        begun_by_redundancy=any(
            each.get("solver", {"kind": "redundant"})["kind"] == "redundant" for each in earlier
        ),
    )
