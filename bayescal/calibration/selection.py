"""Solving several models of the same data, so that their evidences can be compared."""

from collections.abc import Iterable, Mapping

import attrs

from bayescal.calibration.calibrator import Calibrator, settings_on
from bayescal.core.cache import Cache
from bayescal.core.data import Visibilities
from bayescal.core.errors import InputError
from bayescal.core.progress import Progress, prefixed, silent
from bayescal.instrument.arrays import placed
from bayescal.results.comparison import Comparison
from bayescal.results.solution import Solution


def check_comparable(models: Mapping[str, object]) -> None:
    """Fail before any work if there is nothing to compare, or no evidence to compare by."""
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("A comparison needs at least two models, in a dictionary by name.")
    for name, model in models.items():
        if isinstance(model, Calibrator) and not model.sampler.gives_evidence:
            raise InputError(
                f"'{name}' uses {type(model.sampler).__name__}, which gives no evidence. Use "
                "importance, dynesty or polychord."
            )


def on_the_same_data(
    calibrators: Mapping[str, Calibrator], cuts: Iterable[float]
) -> dict[str, Calibrator]:
    """Keep calibrators from choosing different data, which would make their evidences unrelated.

    None drops the channels that it fits badly. Those that state no baseline cut share the shortest
    of `cuts`, in m.
    """
    shortest = min(cuts, default=None)
    return {
        name: attrs.evolve(each, refit=False, max_baseline=each.max_baseline or shortest)
        for name, each in calibrators.items()
    }


def notes_on(calibrators: Iterable[Calibrator]) -> tuple[str, ...]:
    """Say so if beams are compared that the known sky does not pass through."""
    listed = list(calibrators)
    stored = any(part.stored_in() for each in listed for part in each.sky)
    if stored and any(each.beam != listed[0].beam for each in listed):
        return (
            "The beams differ, but model files were made with a beam of their own. For them, a "
            "beam changes only the prior on the missing sky. To compare beams, give the known sky "
            "as a map or a catalogue.",
        )
    return ()


def _cut_on(data: Visibilities, calibrator: Calibrator) -> float:
    antennas = placed(calibrator.array, data.antennas)
    return settings_on(calibrator, attrs.evolve(data, antennas=antennas))[1].max_baseline


def compare_on_block(
    models: Mapping[str, object],
    visibilities: Visibilities | None = None,
    *,
    seed: int = 0,
    progress: Progress = silent,
) -> Comparison:
    """Rank named models on data that are in memory. `compare` describes the arguments."""
    check_comparable(models)
    cache, solutions = Cache(), {}
    calibrators = {name: each for name, each in models.items() if isinstance(each, Calibrator)}
    if isinstance(visibilities, Visibilities):
        unstated = [each for each in calibrators.values() if each.max_baseline is None]
        cuts = [_cut_on(visibilities, each) for each in unstated]
        calibrators = on_the_same_data(calibrators, cuts)
    for name, model in {**models, **calibrators}.items():
        if isinstance(model, Calibrator):
            if visibilities is None:
                raise InputError(f"'{name}' is a calibrator, so compare needs the visibilities.")
            model = model.calibrate(
                visibilities, seed=seed, cache=cache, progress=prefixed(progress, name)
            )
        if not isinstance(model, Solution):
            raise InputError(f"On one block, '{name}' must be a Calibrator or a Solution.")
        solutions[name] = [model]
        # A mismatch or a missing evidence shows now, not after the remaining models' work.
        _ = Comparison(solutions).ranking
    return Comparison(solutions, notes_on(calibrators.values()))
