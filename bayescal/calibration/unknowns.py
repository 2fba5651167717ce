"""Parameters that have a prior but are no hyperparameter, such as the delay of a reflection."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from bayescal.core import registry
from bayescal.core.data import Axes, Real
from bayescal.core.priors import Place, Prior, at_medians, nested_priors, priors_of, substituted
from bayescal.gains.base import GainModel
from bayescal.instrument.beams import Beam
from bayescal.sky.base import Observation, SkyComponent
from bayescal.sky.missing.envelopes import FittedEnvelopes
from bayescal.sky.templates import TemplateSky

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


def _not_hyperparameters(
    component: _Component, stds: Callable[[_Component], Iterable[object]]
) -> dict[Place, Prior]:
    """Find the priors that do not come out among `stds` when each is tried by itself."""
    priors, found = nested_priors(component), {}
    for place, prior in priors.items():
        others = {at: each.from_normal(0.0) for at, each in priors.items() if at != place}
        # Code that computes with a prior fails in ways of its own. Other faults show later.
        with suppress(Exception):
            if any(isinstance(each, Prior) for each in stds(substituted(component, others))):
                continue
        found[place] = prior
    return found


def of_gains(model: GainModel, axes: Axes) -> Unknowns[GainModel]:
    """Find a gain model's priors that shape its modes. Those on a `std` are hyperparameters."""

    def stds(trial: GainModel) -> list[object]:
        return [modes.std for modes in trial.basis(axes).families]

    return Unknowns(model, _not_hyperparameters(model, stds))


Scene = tuple[Beam, tuple[SkyComponent, ...]]
"""A beam and the sky that it sees."""


def of_scene(
    scene: Scene, observation: Observation
) -> tuple[dict[Place, Prior], dict[Place, Prior]]:
    """Find the priors that shape the known visibilities, and those that shape a covariance."""

    def stds(part: SkyComponent) -> Iterator[object]:
        for term in part.fitted_terms():
            yield from (term.rms, *priors_of(term.spectrum).values())
            yield from term.errors("").values() if isinstance(term, FittedEnvelopes) else ()
        if isinstance(part, TemplateSky):
            yield part.templates(observation).std

    known, covariance = nested_priors(scene[0], (0,)), dict[Place, Prior]()
    for number, part in enumerate(scene[1]):
        terms = at_medians(part).fitted_terms()
        for place, prior in _not_hyperparameters(part, stds).items():
            moved = at_medians(substituted(part, {place: prior.from_normal(1.0)})).fitted_terms()
            (known if moved == terms else covariance)[(1, number, *place)] = prior
    return known, covariance
