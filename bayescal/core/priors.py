"""Priors on hyperparameters. Give one in place of a number to have that number fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias, TypeVar

import attrs
import numpy as np
from scipy.special import ndtr

from bayescal.core.data import FloatOrArray
from bayescal.core.errors import InputError

Component = TypeVar("Component")
_Dimensioned: TypeAlias = Any
"""A number, a quantity or a text such as "25 K" when given, and a float once `converted`."""


class Prior(ABC):
    """A proper prior on one number."""

    @abstractmethod
    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        """Map standard normal deviates, monotonically, to values that follow this prior."""

    @abstractmethod
    def converted(self, convert: Callable[[object], float]) -> Self:
        """Pass each dimensioned parameter through the converter of the field that holds it."""


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


@attrs.frozen(kw_only=True)
class Normal(Prior):
    """A Gaussian of the given mean and standard deviation, for numbers without a unit."""

    mean: float
    std: float

    def __attrs_post_init__(self) -> None:
        _require(0 < self.std < np.inf, f"A normal prior needs std > 0, not {self.std}.")

    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        return self.mean + self.std * deviates

    def converted(self, convert: Callable[[object], float]) -> Self:
        return attrs.evolve(self, mean=convert(self.mean))


@attrs.frozen(kw_only=True)
class LogNormal(Prior):
    """ln(value / median) is Gaussian with standard deviation `sigma`."""

    median: _Dimensioned
    sigma: float

    def __attrs_post_init__(self) -> None:
        _require(0 < self.sigma < np.inf, f"A log-normal prior needs sigma > 0, not {self.sigma}.")

    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        return self.median * np.exp(self.sigma * deviates)

    def converted(self, convert: Callable[[object], float]) -> Self:
        median = convert(self.median)
        _require(median > 0, f"A log-normal prior needs median > 0, not {median}.")
        return attrs.evolve(self, median=median)


@attrs.frozen(kw_only=True)
class Uniform(Prior):
    """Flat from `low` to `high`."""

    low: _Dimensioned
    high: _Dimensioned

    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        return self.low + (self.high - self.low) * ndtr(deviates)

    def converted(self, convert: Callable[[object], float]) -> Self:
        low, high = convert(self.low), convert(self.high)
        _require(low < high, f"A uniform prior needs low < high, not {low} and {high}.")
        return attrs.evolve(self, low=low, high=high)


PRIORS = {"normal": Normal, "log_normal": LogNormal, "uniform": Uniform}


def priors_of(component: object) -> dict[str, Prior]:
    """Return the fields of a component that hold a prior, by name."""
    cls = type(component)
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    values = {field.name: getattr(component, field.name) for field in fields}
    return {name: value for name, value in values.items() if isinstance(value, Prior)}


def with_values(component: Component, values: Mapping[str, float]) -> Component:
    """Replace each prior of a component by the named value, or else by its median."""
    priors = priors_of(component)
    if not priors:
        return component
    fixed = {name: values.get(name, prior.from_normal(0.0)) for name, prior in priors.items()}
    # A prior's tail may leave the range that is checked for typed values, so skip __init__.
    clone = object.__new__(type(component))
    for field in attrs.fields(type(component)):  # type: ignore[arg-type]
        object.__setattr__(clone, field.name, fixed.get(field.name, getattr(component, field.name)))
    return clone
