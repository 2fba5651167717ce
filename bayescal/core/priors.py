"""Priors on hyperparameters. Give one in place of a number to have that number fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import attrs
import numpy as np
from scipy.special import ndtr

from bayescal.core.data import FloatOrArray, Real
from bayescal.core.errors import InputError

Component = TypeVar("Component")
Fittable: TypeAlias = Any
"""A float or a `Prior` when given, but always a float by the time that its component is asked."""
_Dimensioned: TypeAlias = Any
"""A number, a quantity or a text such as "25 K" when given, and a float once `converted`."""


class Prior(ABC):
    """A proper prior on one number. A subclass need only write `from_normal`.

    Attributes:
        bounded: Whether it has sharp edges, at which a fitted parameter gets a warning.
    """

    bounded: ClassVar[bool] = False

    @abstractmethod
    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        """Map standard normal deviates, monotonically, to values that follow this prior."""

    def converted(self, convert: Callable[[object], float]) -> Self:
        """Pass each dimensioned parameter through the converter of the field that holds it."""
        convert(float(self.from_normal(0.0)))
        return self


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


@attrs.frozen(kw_only=True)
class Normal(Prior):
    """A Gaussian of the given mean and standard deviation."""

    mean: _Dimensioned
    std: _Dimensioned

    def __attrs_post_init__(self) -> None:
        if isinstance(self.std, int | float):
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

    bounded: ClassVar[bool] = True

    low: _Dimensioned
    high: _Dimensioned

    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        return self.low + (self.high - self.low) * ndtr(deviates)

    def converted(self, convert: Callable[[object], float]) -> Self:
        low, high = convert(self.low), convert(self.high)
        _require(low < high, f"A uniform prior needs low < high, not {low} and {high}.")
        return attrs.evolve(self, low=low, high=high)


class Probe(float, Prior):
    """A number that passes for a prior. It shows whether code only hands a prior on."""

    def from_normal(self, deviates: FloatOrArray) -> FloatOrArray:
        return float(self) + 0 * deviates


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
    fixed: dict[Place, object] = {
        (name,): values.get(name, prior.from_normal(0.0)) for name, prior in priors.items()
    }
    return substituted(component, fixed)


Place = tuple[str | int, ...]
"""The way from a component to one of its parts: names of fields, and positions in tuples."""


def nested_priors(value: object, place: Place = ()) -> dict[Place, Prior]:
    """Return the priors in a component and in all of its parts."""
    if isinstance(value, Prior):
        return {place: value}
    parts: Iterable[tuple[str | int, object]] = ()
    if isinstance(value, tuple):
        parts = enumerate(value)
    elif attrs.has(cls := type(value)):
        parts = ((field.name, getattr(value, field.name)) for field in attrs.fields(cls))
    return {
        found: prior
        for key, part in parts
        for found, prior in nested_priors(part, (*place, key)).items()
    }


def substituted(value: Any, values: Mapping[Place, object]) -> Any:
    """Return a component with other values in some places."""
    if not values or () in values:
        return values.get((), value)

    def part(key: str | int, item: object) -> object:
        return substituted(item, {at[1:]: new for at, new in values.items() if at[0] == key})

    if isinstance(value, tuple):
        return tuple(part(key, item) for key, item in enumerate(value))
    # A prior's tail may leave the range that is checked for typed values, so skip __init__.
    clone = object.__new__(type(value))
    for field in attrs.fields(type(value)):
        object.__setattr__(clone, field.name, part(field.name, getattr(value, field.name)))
    return clone


def at_medians(component: Component) -> Component:
    """Return a component with every prior in it replaced by its median."""
    priors = nested_priors(component)
    return substituted(component, {at: float(each.from_normal(0.0)) for at, each in priors.items()})


def check_std(std: object, count: int) -> None:
    """Refuse standard deviations that are not one number, one for each of `count`, or a prior."""
    if not isinstance(std, Prior):
        values = np.asarray(std, dtype=float)
        fitting = values.shape in ((), (count,)) and ((values > 0) & np.isfinite(values)).all()
        _require(bool(fitting), f"std must be a prior, or 1 or {count} positive numbers.")


def split_std(std: "float | Real | Prior") -> "tuple[float | Prior, Real | float]":
    """Write standard deviations as a common one, times a size for each mode."""
    if isinstance(std, Prior):
        return std, 1.0
    return (1.0, np.asarray(std, dtype=float)) if np.ndim(std) else (float(std), 1.0)
