"""Finding components through entry points. Built-in ones register as any plug-in does."""

import itertools
import os
import sys
from collections.abc import Iterable
from functools import lru_cache
from importlib import import_module, metadata
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

from bayescal.core.errors import InputError, unknown_name

BASES = {
    "arrays": "bayescal.instrument.arrays:Array",
    "beams": "bayescal.instrument.beams:Beam",
    "spectra": "bayescal.sky.spectra:SpectralModel",
    "sky": "bayescal.sky.base:SkyComponent",
    "gains": "bayescal.gains.base:GainModel",
    "samplers": "bayescal.samplers.base:Sampler",
    "flaggers": "bayescal.reduction.flagging.base:Flagger",
    "noise": "bayescal.reduction.noise:Noise",
    "solvers": "bayescal.calibration.solver:Solver",
}
"""The abstract class of each kind of component. The kind's group is `bayescal.<kind>`."""

_Component = TypeVar("_Component")

_SEPARATE_PACKAGES = {("samplers", "polychord"): "plugins/bayescal-polychord"}


def base_class(kind: str) -> type:
    """Return the abstract class of a kind of component."""
    module, _, name = BASES[kind].partition(":")
    return getattr(import_module(module), name)


def _search_path() -> tuple[tuple[Path, int], ...]:
    """Stamp the folders in which packages are sought. Installing one changes its folder's time."""
    folders = filter(os.path.exists, map(Path, sys.path))
    return tuple((each, each.stat().st_mtime_ns) for each in folders)


@lru_cache(maxsize=1)
def _entry_points(search_path: object) -> dict[str, metadata.EntryPoints]:
    """Read every installed package's metadata, once for each state of the search path."""
    every = metadata.entry_points()
    return {kind: every.select(group=f"bayescal.{kind}") for kind in BASES}


def installed(kind: str) -> dict[str, list[metadata.EntryPoint]]:
    """Return the entry points of a kind by name, without importing any of them."""
    found: dict[str, list[metadata.EntryPoint]] = {}
    for entry in _entry_points(_search_path())[kind]:
        found.setdefault(entry.name, []).append(entry)
    return dict(sorted(found.items()))


def package_of(entry: metadata.EntryPoint) -> str:
    """Name the distribution that declares an entry point."""
    return entry.dist.name if entry.dist else entry.module


def lookup(kind: str, name: str) -> type:
    """Import the one component of this kind and name. The name may be `module:Class`."""
    if ":" in name:
        return _imported(kind, name)
    known = installed(kind)
    if name not in known:
        error = unknown_name(f"component of bayescal.{kind}", name, known)
        if folder := _SEPARATE_PACKAGES.get((kind, name)):
            raise InputError(f"{error} To add it, run 'pip install ./{folder}' in the source tree.")
        raise error
    packages = sorted(package_of(entry) for entry in known[name])
    if len(packages) > 1:
        raise InputError(
            f"The name '{name}' in bayescal.{kind} is claimed by {' and '.join(packages)}. "
            "Uninstall one of them."
        )
    try:
        loaded = known[name][0].load()
    except Exception as error:
        raise InputError(
            f"The plug-in '{name}' of {packages[0]} failed to load: {type(error).__name__}: {error}"
        ) from error
    base = base_class(kind)
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise InputError(f"The plug-in '{name}' of {packages[0]} is not a {base.__name__}.")
    return loaded


def _imported(kind: str, name: str) -> type:
    module, _, attribute = name.partition(":")
    try:
        loaded = attrgetter(attribute)(import_module(module))
    except Exception as error:
        raise InputError(f"'{name}' failed to load: {type(error).__name__}: {error}") from error
    if not (isinstance(loaded, type) and issubclass(loaded, base_class(kind))):
        raise InputError(f"'{name}' is not a {base_class(kind).__name__}.")
    return loaded


def named(components: Iterable[_Component]) -> dict[str, _Component]:
    """Give each component a short name of its own, from that of its kind."""
    found: dict[str, _Component] = {}
    for component in components:
        stem = name_of(type(component)).rpartition(":")[2].rpartition(".")[2]
        choices = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        found[next(name for name in choices if name not in found)] = component
    return found


def name_of(cls: type) -> str:
    """Return the registered name of a class, or `module:Class` if it has none."""
    for kind in BASES:
        if issubclass(cls, base_class(kind)):
            for name, (entry, *_) in installed(kind).items():
                if entry.attr == cls.__name__ and cls.__module__.startswith(entry.module):
                    return name
    return f"{cls.__module__}:{cls.__qualname__}"
