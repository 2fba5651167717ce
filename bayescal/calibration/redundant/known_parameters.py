"""Fitting the parameters of the beam and of the known sky, by Gauss–Newton steps.

About any values, the known visibilities are linear in the parameters' normal deviates. The
derivatives are then templates of unit variance, which the likelihood marginalises exactly. The
values are moved until that line holds at the posterior's peak.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import attrs
import numpy as np

from bayescal.calibration.redundant.best_fit import BlockPeak
from bayescal.calibration.redundant.block.prediction import BlockTemplates, Prediction
from bayescal.calibration.unknowns import Scene, Unknowns
from bayescal.core.data import Real
from bayescal.core.errors import InputError
from bayescal.core.warning import CodedWarning
from bayescal.sky.base import Templates

FAMILY = "parameters"

# In normal deviates: the step of the derivatives, and the longest move. Two such moves cross the
# prior, and the rest are for converging.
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


@attrs.frozen(kw_only=True, eq=False)
class Line:
    """The known sky, linear in its parameters about some values.

    Attributes:
        unknowns: The parameters. Without any, the line is the known sky itself.
        at: Their normal deviates.
        predict: Gives the visibilities of a scene.
    """

    unknowns: Unknowns[Scene]
    at: Real
    predict: Callable[[Scene], Prediction]

    @classmethod
    def at_medians(
        cls, unknowns: Unknowns[Scene], predict: Callable[[Scene], Prediction]
    ) -> "Line":
        """Begin at the middle of each prior."""
        return cls(unknowns=unknowns, at=np.zeros(len(unknowns)), predict=predict)

    def within(self, scene: Scene) -> "Line":
        """Return it for a scene that differs in other parameters."""
        return attrs.evolve(self, unknowns=Unknowns(scene, self.unknowns.priors))

    @cached_property
    def prediction(self) -> Prediction:
        """The visibilities at zero deviates, with the derivatives among their templates."""
        if not len(self.unknowns):
            return self.predict(self.unknowns.component)
        return _linearised(self.unknowns, self.at, self.predict)

    def settled(self, fit: Callable[[Prediction], BlockPeak]) -> tuple["Line", BlockPeak]:
        """Return the line about the best values, and the fit that goes with it."""
        line, farthest = self, np.abs(self.at)
        for _ in range(_MOST_MOVES):
            best = fit(line.prediction)
            if not len(self.unknowns):
                return line, best
            line, holds = line._moved(best)
            farthest = np.maximum(farthest, np.abs(line.at))
            if holds:
                return line, _warned(best, _edge_warnings(line.unknowns, line.at))
        if names := _at_an_edge(self.unknowns, farthest):
            raise InputError(f"The data put {names} beyond the edge of its prior. Widen the prior.")
        names = ", ".join(self.unknowns.values(line.at[None]))
        warning = CodedWarning(
            "parameters_unconverged",
            f"The fit of {names} has not converged, so the gains are flagged.",
        )
        return line, _warned(best, [warning])

    def _moved(self, best: BlockPeak) -> tuple["Line", bool]:
        """Step towards the peak of a fit, and tell whether this line holds there."""
        model, block, line = best.model, best.model.block, self.prediction
        state = model.posterior.state_at(best.peak.fit)
        peak = block.templates.split(model.template_coefficients(state))[FAMILY]
        move = (peak - self.at) / max(np.abs(peak - self.at).max() / _LONGEST_MOVE, 1)
        expected = line.known + line.templates.families[FAMILY].shapes @ (at := self.at + move)
        errors = np.nan_to_num(self.predict(self.unknowns.at(at)).known - expected)
        gain = np.exp(state.log_amplitude).reshape(*block.live.shape, 1) / state.noise_scale[0]
        close = np.nansum(block.weights * np.abs(gain * errors) ** 2) < _CLOSE
        holds = np.allclose(at, peak) and (close or np.abs(move).max() < 10 * _STEP)
        return attrs.evolve(self, at=at), bool(holds)


def _warned(best: BlockPeak, warnings: Iterable[str]) -> BlockPeak:
    return attrs.evolve(best, warnings=(*best.warnings, *warnings))


def _edge_warnings(unknowns: Unknowns[Scene], at: Real) -> Iterator[str]:
    if names := _at_an_edge(unknowns, at):
        yield CodedWarning(
            "prior_tension",
            f"{names} lies at the edge of its prior, where its error and the evidence are "
            "unreliable. Widen the prior.",
        )


def _at_an_edge(unknowns: Unknowns[Scene], at: Real) -> str:
    found = zip(unknowns.values(at[None]), unknowns.priors.values(), np.abs(at), strict=True)
    return ", ".join(name for name, prior, u in found if prior.bounded and u > _EDGE)
