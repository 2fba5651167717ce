"""Parameters that have a prior but are no hyperparameter, such as the delay of a reflection."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any, Generic, TypeVar

import attrs
import numpy as np

from bayescal.core import registry
from bayescal.core.data import Axes, Real
from bayescal.core.priors import Place, Prior, nested_priors, substituted
from bayescal.gains.base import GainModel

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
        found, seen = {}, Counter[str]()
        for (place, prior), column in zip(self.priors.items(), deviates.T, strict=True):
            field = max(n for n, key in enumerate(place) if isinstance(key, str))
            owner = reduce(_part, place[:field], self.component)
            kind, name = registry.name_of(type(owner)), ".".join(map(str, place[field:]))
            seen[f"{kind}.{name}"] += 1
            count = seen[f"{kind}.{name}"]
            found[f"{kind}{f'_{count}' if count > 1 else ''}.{name}"] = prior.from_normal(column)
        return found


def _part(whole: Any, key: str | int) -> Any:
    return (
        whole[key]
        if isinstance(whole, tuple) and isinstance(key, int)
        else getattr(whole, str(key))
    )


def of_gains(model: GainModel, axes: Axes) -> Unknowns[GainModel]:
    """Find a gain model's priors that shape its modes. Those on a `std` are hyperparameters."""
    priors, shaping = nested_priors(model), {}
    for place, prior in priors.items():
        others = {at: each.from_normal(0.0) for at, each in priors.items() if at != place}
        # Code that computes with a prior fails in ways of its own. Other faults show later.
        with suppress(Exception):
            families = substituted(model, others).basis(axes).families
            if any(isinstance(modes.std, Prior) for modes in families):
                continue
        shaping[place] = prior
    return Unknowns(model, shaping)
