"""Parameters that have a prior but are no hyperparameter, such as the delay of a reflection."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from bayescal.core import registry
from bayescal.core.data import Axes, Real
from bayescal.core.priors import (
    Place,
    Prior,
    Probe,
    at_medians,
    nested_priors,
    substituted,
)
from bayescal.gains.base import GainModel
from bayescal.instrument.beams import Beam
from bayescal.sky.base import FittedSky, SkyComponent
from bayescal.sky.observation import Observation

_Component = TypeVar("_Component")


@attrs.frozen(eq=False)
class Unknowns(Generic[_Component]):
    """Some priors within a component. Each is addressed by a standard normal deviate."""

    component: _Component
    priors: Mapping[Place, Prior]

    def __len__(self) -> int:
        return len(self.priors)

    def at(self, deviates: Iterable[float]) -> _Component:
        """Return the component with numbers in place of the priors."""
        pairs = zip(self.priors.items(), deviates, strict=True)
        return substituted(
            self.component, {at: float(prior.from_normal(u)) for (at, prior), u in pairs}
        )

    @property
    def at_medians(self) -> _Component:
        """The component with each prior's median."""
        return self.at(np.zeros(len(self)))

    def values(self, deviates: Real) -> dict[str, Real]:
        """Name the parameters for deviates of shape (sample, unknown), as in "reflection.delay"."""
        fields = {
            place: max(n for n, key in enumerate(place) if isinstance(key, str))
            for place in self.priors
        }
        owners = list(dict.fromkeys(place[:field] for place, field in fields.items()))
        kinds = registry.named(reduce(_part, place, self.component) for place in owners)
        names = dict(zip(owners, kinds, strict=True))
        return {
            ".".join([names[place[:field]], *map(str, place[field:])]): self.priors[
                place
            ].from_normal(column)
            for (place, field), column in zip(fields.items(), deviates.T, strict=True)
        }


def _part(whole: Any, key: str | int) -> Any:
    return (
        whole[key]
        if isinstance(whole, tuple) and isinstance(key, int)
        else getattr(whole, str(key))
    )


def _shaping(
    component: _Component, describe: Callable[[_Component], tuple[list[object], object]]
) -> dict[Place, Prior]:
    """Find the priors that are more than the scale of some Gaussian coefficients.

    A scale is a hyperparameter, which the sampler sees. It comes out of the component as it went
    in, and changes nothing else. `describe` gives a component's scales, and all else that counts.
    """
    middle, found = at_medians(component), {}
    for place, prior in nested_priors(component).items():
        trials = [Probe(prior.from_normal(deviate)) for deviate in (0.0, 1.0)]
        (scales, rest), (others, changed) = (
            describe(substituted(middle, {place: each})) for each in trials
        )
        handed_on = [each is trials[0] for each in scales]
        alike = rest == changed and all(
            marked or np.array_equal(np.asarray(one), np.asarray(other))
            for marked, one, other in zip(handed_on, scales, others, strict=True)
        )
        if not (any(handed_on) and alike):
            found[place] = prior
    return found


def of_gains(model: GainModel, axes: Axes) -> Unknowns[GainModel]:
    """Find a gain model's priors that shape its modes."""

    def describe(trial: GainModel) -> tuple[list[object], object]:
        basis = trial.basis(axes)
        shapes = [modes.shapes.tobytes() for modes in basis.families]
        return [modes.std for modes in basis.families], (basis.mean, shapes)

    return Unknowns(model, _shaping(model, describe))


Scene = tuple[Beam, tuple[SkyComponent, ...]]
"""A beam and the sky that it sees."""


def of_scene(
    scene: Scene, observation: Observation
) -> tuple[dict[Place, Prior], dict[Place, Prior]]:
    """Find the priors that shape the known visibilities, and those that shape a covariance."""

    def describe(part: SkyComponent) -> tuple[list[object], object]:
        terms, templates = part.fitted_terms(), part.checked_templates(observation)
        sampled = {at: each for at, each in nested_priors(terms).items() if _is_sampled(terms, at)}
        scales: list[object] = list(sampled.values())
        shapes = substituted(terms, dict.fromkeys(sampled))
        if templates is None:
            return scales, shapes
        return [*scales, templates.std], (shapes, templates.shapes.tobytes())

    known, covariance = nested_priors(scene[0], (0,)), dict[Place, Prior]()
    for number, part in enumerate(scene[1]):
        terms = at_medians(part).fitted_terms()
        for place, prior in _shaping(part, describe).items():
            moved = at_medians(substituted(part, {place: prior.from_normal(1.0)})).fitted_terms()
            (known if moved == terms else covariance)[(1, number, *place)] = prior
    return known, covariance


def _is_sampled(terms: tuple[FittedSky, ...], place: Place) -> bool:
    """Tell whether a place holds one of a term's `scales`, or a parameter of its spectrum."""
    number, field, *within = place
    if field == "spectrum":
        return len(within) == 1
    return field in terms[int(number)].scales
