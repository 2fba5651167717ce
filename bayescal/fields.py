"""Validated fields for components: quantities at the edge, plain floats inside."""

from collections.abc import Callable, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
from astropy import units

from bayescal.core.errors import InputError, unknown_name
from bayescal.core.priors import Normal, Prior, Probe

__all__ = ["choice", "flag", "integer", "part", "parts", "path", "paths", "quantities", "quantity"]

_Given = TypeVar("_Given")

FREQUENCY_RANGE = (1e6, 1e12)
"""Frequencies in Hz outside this range are taken for a slip of unit."""


def to_float(value: object, unit: str, name: str, within: tuple[float, float]) -> float:
    """Convert a quantity, a text such as "14.5 m", or a bare number in `unit`, and check it."""
    if isinstance(value, bool) or not isinstance(value, str | Real | units.Quantity):
        raise InputError(f"{name} must be a number or a quantity, not {value!r}.")
    try:
        parsed = units.Quantity(value)
        bare = parsed.unit == units.dimensionless_unscaled
        number = float(parsed.value if bare else parsed.to_value(unit))
    except (TypeError, ValueError):
        example = {"Hz": "160 MHz", "rad": "30 deg", "byte": "8 GB"}.get(
            unit, f"1.5 {unit}".strip()
        )
        raise InputError(
            f"{name} cannot be read from {str(value)!r}. Write it like '{example}', minding "
            "capitals."
        ) from None
    low, high = within
    if not (np.isfinite(number) and low <= number <= high):
        hint = f" A bare number is read in {unit}: state its unit." if bare and unit else ""
        found, span = f"{number:g} {unit}".strip(), f"{low:g} to {high:g} {unit}".strip()
        raise InputError(f"{name} is {found}, outside the range {span}.{hint}")
    return number


def _field(convert: Callable[[_Given, str], object], default: object, **options: Any) -> Any:
    def converter(value: _Given, field: "attrs.Attribute[object]") -> object:
        return None if value is None and default is None else convert(value, field.name)

    wrapped = attrs.Converter(converter, takes_field=True)
    return attrs.field(default=default, converter=wrapped, **options)


def quantity(
    unit: str = "",
    *,
    default: object = attrs.NOTHING,
    within: tuple[float, float] = (-np.inf, np.inf),
    fittable: bool = False,
) -> Any:
    """Declare a numeric field of a component.

    Args:
        unit: The unit of the stored float, and of a bare number.
        default: If this is None, then None is a legal value.
        within: The plausible range in `unit`. It catches 160 typed for 160 MHz.
        fittable: Whether a `Prior` may stand in for the number.
    """

    def convert(value: object, name: str) -> float | Prior:
        if not isinstance(value, Prior) or (isinstance(value, Probe) and not fittable):
            return to_float(value, unit, name, within)
        if not fittable:
            raise InputError(f"{name} cannot be fitted. Give it a number, not a prior.")
        if isinstance(value, Normal):
            std = to_float(value.std, unit, f"The std of {name}", (1e-300, np.inf))
            value = attrs.evolve(value, std=std)
            if within[0] >= 0 and to_float(value.mean, unit, name, within) < 4 * std:
                raise InputError(
                    f"{name} is positive, so its prior must be log-normal or uniform, or else a "
                    "normal one that lies 4σ above zero."
                )
        return value.converted(lambda part: to_float(part, unit, name, within))

    return _field(convert, default, metadata={"unit": unit})


def quantities(
    unit: str = "",
    *,
    default: object = attrs.NOTHING,
    within: tuple[float, float] = (-np.inf, np.inf),
) -> Any:
    """Declare a field that holds a tuple of numbers, each read as `quantity` reads one."""

    def convert(values: object, name: str) -> tuple[float, ...]:
        listed = values if np.iterable(values) and not isinstance(values, str) else [values]
        return tuple(to_float(value, unit, name, within) for value in listed)

    return _field(convert, default, metadata={"unit": unit})


def integer(
    *, default: object = attrs.NOTHING, minimum: int = 0, maximum: int | None = None
) -> Any:
    """Declare a whole-number field. One that sets the size of an array should have a `maximum`."""

    def convert(value: object, name: str) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
            raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
        if maximum is not None and int(value) > maximum:
            raise InputError(f"{name} is {int(value):,}, over the limit of {maximum:,}.")
        return int(value)

    return _field(convert, default)


def flag(*, default: bool | None) -> Any:
    """Declare a field that is true or false. It refuses text such as "no"."""

    def convert(value: object, name: str) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be true or false, not {value!r}.")
        return bool(value)

    return _field(convert, default)


def choice(*options: str, default: object = attrs.NOTHING) -> Any:
    """Declare a field that holds one of a few words."""

    def convert(value: object, name: str) -> str:
        if (word := str(value).strip().lower()) not in options:
            raise unknown_name(name, str(value), options)
        return word

    return _field(convert, default)


def choices(*options: str, default: object = attrs.NOTHING) -> Any:
    """Declare a field that holds some of a few words, in the order of `options`."""

    def convert(values: object, name: str) -> tuple[str, ...]:
        listed = values if isinstance(values, list | tuple | set) else [values]
        words = {str(value).strip().lower() for value in listed}
        for word in sorted(words - set(options)):
            raise unknown_name(f"entry of {name}", word, options)
        return tuple(option for option in options if option in words)

    return _field(convert, default)


def existing_path(value: object, name: str) -> Path:
    """Return an absolute path, having checked that it exists."""
    if not isinstance(value, str | Path):
        raise InputError(f"{name} must be a path, not {value!r}.")
    resolved = Path(value).expanduser().absolute()
    if not resolved.exists():
        raise InputError(f"{value}: no such file.")
    return resolved


def existing_paths(values: str | Path | Iterable[str | Path], name: str) -> tuple[Path, ...]:
    """Do as `existing_path` does, for one path or several."""
    listed = [values] if isinstance(values, str | Path) else values
    return tuple(existing_path(value, name) for value in listed)


def path(*, default: object = attrs.NOTHING) -> Any:
    """Declare a field that names an existing file."""
    return _field(existing_path, default)


def paths(*, default: object = attrs.NOTHING) -> Any:
    """Declare a field that names one existing file or several."""
    return _field(existing_paths, default)


def _instance(value: object, base: type, name: str) -> object:
    if not isinstance(value, base):
        raise InputError(f"{name} must be an instance of {base.__name__}, not {value!r}.")
    return value


def parts(base: type, *, default: object = attrs.NOTHING) -> Any:
    """Declare a field that holds a tuple of components."""

    def convert(values: object, name: str) -> tuple[object, ...]:
        listed = values if isinstance(values, list | tuple) else [values]
        return tuple(_instance(value, base, name) for value in listed)

    return _field(convert, default)


def part(base: type, *, default: object = attrs.NOTHING) -> Any:
    """Declare a field that holds another component."""
    return _field(lambda value, name: _instance(value, base, name), default)
