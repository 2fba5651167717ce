"""Components to and from plain tables, by their declared fields. A plug-in needs no parser."""

import inspect
import re
import sys
import types
import typing
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import attrs
import cattrs
import numpy as np

from bayescal.calibration.calibrator import Calibrator
from bayescal.core import registry
from bayescal.core.errors import InputError, unknown_name
from bayescal.core.priors import PRIORS, Prior
from bayescal.gains.base import GainModel

_Built = TypeVar("_Built")

REQUIRED = inspect.Parameter.empty
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
}


@attrs.frozen(kw_only=True)
class Parameter:
    """One argument of a component.

    Attributes:
        hint: Its type.
        default: `REQUIRED` if it has none.
        unit: Its unit if it is a quantity ("" for a pure number), or else None.
    """

    hint: object
    default: object
    unit: str | None = None


def parameters(cls: type) -> dict[str, Parameter]:
    """Return the arguments of an attrs class, a dataclass or a plain class, by name."""
    declared = attrs.fields_dict(cls) if attrs.has(cls) else {}
    hints = typing.get_type_hints(cls) if declared else typing.get_type_hints(cls.__init__)  # type: ignore[misc]
    found = {}
    for name, argument in inspect.signature(cls).parameters.items():
        if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            unit = declared[name].metadata.get("unit") if name in declared else None
            default = {} if argument.default is attrs.NOTHING else argument.default
            found[name] = Parameter(hint=hints.get(name, Any), default=default, unit=unit)
    return found


def _base_of(hint: object) -> type | None:
    """Return the abstract class that a type belongs to, if it is a component of some kind."""
    bases = [Prior, *map(registry.base_class, registry.BASES)]
    if not isinstance(hint, type) or isinstance(hint, types.GenericAlias):
        return None
    return next((base for base in bases if issubclass(hint, base)), None)


def _settings_class(hint: object) -> type | None:
    """Return the attrs class that a type names, if it is no component and may be left out."""
    optional = typing.get_args(hint) if isinstance(hint, types.UnionType) else ()
    return next((each for each in optional if attrs.has(each) and not _base_of(each)), None)


class Builder:
    """Builds objects from the tables of one file.

    Args:
        folder: Relative paths start here, and a `module:Class` may be here.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._converter = converter = cattrs.Converter(detailed_validation=False)
        for kind in (bool, int, float, str):
            converter.register_structure_hook(kind, partial(_primitive, kind))
        converter.register_structure_hook(
            Path, lambda value, _: folder / Path(_primitive(Path, value)).expanduser()
        )
        converter.register_structure_hook_func(
            lambda hint: _base_of(hint) is not None, self._component
        )

    def build(self, cls: type[_Built], table: Mapping[str, object], **given: object) -> _Built:
        """Construct `cls` from a table of its arguments, and from ready-made ones."""
        arguments = {**self.arguments(cls, table), **given}
        for name, parameter in parameters(cls).items():
            if parameter.default is REQUIRED and name not in arguments:
                raise InputError(f"'{name}' is missing.")
        try:
            return cls(**arguments)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from error

    def arguments(self, cls: type, table: Mapping[str, object]) -> dict[str, Any]:
        """Convert a table to keyword arguments of `cls`."""
        known, result = parameters(cls), {}
        for name, value in table.items():
            if name not in known:
                misplaced = name in attrs.fields_dict(Calibrator)
                hint = " A top-level key must stand above the first [table]." if misplaced else ""
                raise InputError(f"{unknown_name('key', name, known)}{hint}")
            try:
                result[name] = self._value(value, known[name])
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
        return result

    def _value(self, value: object, parameter: Parameter) -> object:
        if (settings := _settings_class(parameter.hint)) and isinstance(value, Mapping):
            return self.build(settings, value)
        if parameter.unit is None:
            return self.structure(value, parameter.hint)
        if isinstance(value, Mapping):
            return self._component(value, Prior)
        if parameter.unit == "rad" and value and re.fullmatch(r"[-+\d.eE ]+", str(value)):
            raise InputError(f'an angle needs its unit, as in "{value} deg".')
        return value

    def structure(self, value: object, hint: Any) -> object:
        """Convert one value to a type. Where a list is wanted, one item stands for a list of it."""
        if typing.get_origin(hint) in (tuple, list) and not isinstance(value, list):
            value = [value]
        if typing.get_origin(hint) is dict and not isinstance(value, Mapping):
            raise InputError(f"expected a table, not {value!r}.")
        try:
            return self._converter.structure(value, hint)
        except cattrs.StructureHandlerNotFoundError:
            return value
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{value!r} is not valid here ({error}).") from error

    def _component(self, value: object, hint: type) -> object:
        if hint is GainModel and isinstance(value, list):
            value = {"kind": "sum", "parts": value}
        table = {"kind": value} if isinstance(value, str) else value
        if not isinstance(table, Mapping):
            raise InputError(f'expected a table such as {{kind = "..."}}, not {value!r}.')
        base = _base_of(hint)
        kind = next((kind for kind in registry.BASES if registry.base_class(kind) is base), None)
        family = registry.installed(kind) if kind else PRIORS
        if "kind" not in table and (hint is base or inspect.isabstract(hint)):
            raise InputError(f"'kind' is missing. Known: {', '.join(family)}.")
        cls, name = hint, str(table.get("kind", "")).strip()
        if ":" in name and str(self._folder) not in sys.path:
            # It stays there, because workers must import the module too.
            sys.path.append(str(self._folder))
        if "kind" in table:
            name = name if name in family or ":" in name else name.lower().replace("-", "_")
            if not kind and name not in family:
                raise unknown_name("kind", name, family)
            cls = registry.lookup(kind, name) if kind else PRIORS[name]
        try:
            return self.build(cls, {key: item for key, item in table.items() if key != "kind"})
        except InputError as error:
            raise InputError(f"{name}: {error}" if name else str(error)) from error


def _primitive(kind: type, value: Any, hint: object = None) -> Any:
    """Check a value's type. cattrs alone would read "no" as true, and 2.7 as 2."""
    accepted = {float: (int, float), Path: (str,)}.get(kind, (kind,))
    if type(value) not in accepted:
        raise InputError(f"expected {_WORDS[kind]}, not {value!r}.")
    return float(value) if kind is float else value


def describe(value: object, unit: str | None = None) -> Any:
    """Return a component as nested tables of JSON's types, which `Builder` reads back."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | np.number):
        number = value.item() if isinstance(value, np.number) else value
        return (
            f"{number!r} {unit}"
            if unit
            else number
            if isinstance(number, int | float)
            else str(number)
        )
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, tuple | list | np.ndarray) and not hasattr(value, "unit"):
        return [describe(item, unit) for item in value]
    base = _base_of(type(value))
    if base is None and not attrs.has(type(value)):
        return str(value) if hasattr(value, "unit") else type(value).__name__
    table = {}
    if base is not None:
        closed: dict[type, str] = {cls: name for name, cls in PRIORS.items()}
        table["kind"] = closed.get(type(value)) or registry.name_of(type(value))
    for name, parameter in parameters(type(value)).items():
        if (item := getattr(value, name, None)) is not None:
            table[name] = describe(
                item, unit if base is Prior and name != "sigma" else parameter.unit
            )
    return table
