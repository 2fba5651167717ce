"""Fitting the parameters of the beam and of the known sky, by Gauss–Newton steps.

About any values, the known visibilities are linear in the parameters' normal deviates. The
derivatives are then templates of unit variance, which the likelihood marginalises exactly. The
values are moved until that line holds at the posterior's peak.
"""

from collections.abc import Callable

import attrs
import numpy as np

from bayescal.calibration.best_fit import Fit
from bayescal.calibration.block.prediction import BlockTemplates, Prediction
from bayescal.calibration.unknowns import Scene, Unknowns
from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.core.priors import Uniform
from bayescal.sky.templates import Templates

FAMILY = "parameters"

_STEP, _LONGEST_MOVE, _MOST_MOVES = 1e-3, 2.0, 8
# The line holds if the true visibilities are within this χ² of it.
_CLOSE = 1.0
# Beyond this deviate, a uniform prior bends so sharply that no line follows it.
_EDGE = 2.5


def _linearised(
    unknowns: Unknowns[Scene], at: Real, predict: Callable[[Scene], Prediction]
) -> Prediction:
    here = predict(unknowns.at(at))
    others = [predict(unknowns.at(at + _STEP * unit)).known for unit in np.eye(len(at))]
    rates = np.nan_to_num(np.stack(others, axis=3) - here.known[..., None]) / _STEP
    for name, moves in zip(unknowns.values(at[None]), np.moveaxis(rates, 3, 0), strict=True):
        if not moves.any():
            raise InputError(
                f"{name} cannot be fitted, because it changes none of the known sky's visibilities "
                "in these data. Give it a number."
            )
    families = {**here.templates.families, FAMILY: Templates(shapes=rates)}
    return attrs.evolve(here, known=here.known - rates @ at, templates=BlockTemplates(families))


def settled(
    unknowns: Unknowns[Scene],
    predict: Callable[[Scene], Prediction],
    fit: Callable[[Prediction], Fit],
) -> Fit:
    """Return the fit about the best values."""
    if not len(unknowns):
        return fit(predict(unknowns.component))
    at: Real = np.zeros(len(unknowns))
    farthest = at
    for _ in range(_MOST_MOVES):
        best = fit(line := _linearised(unknowns, at, predict))
        model, block = best.model, best.model.block
        state = model.posterior.state_at(best.peak.fit)
        peak = block.templates.split(model.template_coefficients(state))[FAMILY]
        move = (peak - at) / max(np.abs(peak - at).max() / _LONGEST_MOVE, 1)
        expected = line.known + line.templates.families[FAMILY].shapes @ (at := at + move)
        errors = np.nan_to_num(predict(unknowns.at(at)).known - expected)
        gain = np.exp(state.log_amplitude).reshape(*block.live.shape, 1) / state.noise_scale[0]
        close = np.nansum(block.weights * np.abs(gain * errors) ** 2) < _CLOSE
        farthest = np.maximum(farthest, np.abs(at))
        if np.allclose(at, peak) and (close or np.abs(move).max() < 10 * _STEP):
            break
    else:
        if names := _at_an_edge(unknowns, farthest):
            raise InputError(f"The data put {names} beyond the edge of its prior. Widen the prior.")
        warning = f"The fit of {', '.join(unknowns.values(at[None]))} has not converged."
        return attrs.evolve(best, warnings=(*best.warnings, warning))
    if names := _at_an_edge(unknowns, at):
        warning = (
            f"{names} lies at the edge of its prior, where its error and the evidence are "
            "unreliable. Widen the prior."
        )
        return attrs.evolve(best, warnings=(*best.warnings, warning))
    return best


def _at_an_edge(unknowns: Unknowns[Scene], at: Real) -> str:
    found = zip(unknowns.values(at[None]), unknowns.priors.values(), np.abs(at), strict=True)
    return ", ".join(name for name, prior, u in found if isinstance(prior, Uniform) and u > _EDGE)
