"""The public interface as facts that can be recorded and compared.

`python -m tests.interface` adds new facts to the record. It never removes one.
"""

import argparse
import inspect
from functools import cache
from importlib import metadata
from pathlib import Path

import attrs

import bayescal
from bayescal.cli.parser import build_parser
from bayescal.config.configuration import DataOptions

RECORD = Path(__file__).with_name("interface.txt")
MODULES = ("fields", "metrics", "plots", "testing")
DEMANDS = ("needs:", "abstract:")
"""Facts that ask something of a caller or a subclass. A new one breaks old programs."""


def _default(value):
    plain = isinstance(value, bool | int | float | str | Path | None) or value in ((), [])
    return str(value).replace(" ", "_") if plain else type(value).__name__


def _signature(function):
    facts = set()
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self":
            continue
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            facts.add("*" * (1 + (each.kind is each.VAR_KEYWORD)))
            continue
        name = each.name if each.kind is each.KEYWORD_ONLY else f"{each.name}@{position}"
        needed = each.default is each.empty
        facts.add(f"needs:{name}" if needed else f"{name}={_default(each.default)}")
    return facts


def _class(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bayescal")]
    members = {key for base in ours for key in vars(base) if not key.startswith("_")}
    facts = {f".{key}" for key in members}
    facts |= {f"is:{base.__name__}" for base in ours[1:] if base.__name__ in bayescal.__all__}
    facts |= {f"abstract:{key}" for key in getattr(cls, "__abstractmethods__", ())}
    if inspect.isfunction(cls.__init__):
        facts |= _signature(cls.__init__)
    yield name, facts
    # Inherited methods are recorded with the public class that defines them, unless they were
    # once this one's.
    private = [cls, *(base for base in ours if base.__name__ not in bayescal.__all__)]
    own = {key for base in private for key in vars(base)}
    for key in (key for key in members if key in own or f"{name}.{key}" in recorded()):
        if inspect.isfunction(member := getattr(cls, key)) or inspect.ismethod(member):
            yield f"{name}.{key}", _signature(member)


def _python():
    named = {name: getattr(bayescal, name) for name in bayescal.__all__}
    for module in (getattr(bayescal, name) for name in MODULES):
        stem = module.__name__.removeprefix("bayescal.")
        functions = [
            key
            for key, value in vars(module).items()
            if getattr(value, "__module__", "") == module.__name__ and not key.startswith("_")
        ]
        for key in getattr(module, "__all__", functions):
            named[f"{stem}.{key}"] = getattr(module, key)
    # What a solution or a comparison hands out is public, though users do not build it.
    hints = {field.name: field.type for field in attrs.fields(bayescal.Solution)}
    rank = inspect.signature(bayescal.Comparison.ranking.fget).return_annotation.__args__[0]
    for cls in (hints["samples"], hints["sky"], rank):
        for name, facts in _class(cls.__name__, cls):
            yield name, {fact for fact in facts if "." in name or fact.startswith(".")}
    for name, value in named.items():
        if inspect.isclass(value) and not hasattr(value, "__origin__"):
            yield from _class(name, value)
        else:
            yield name, _signature(value) if inspect.isfunction(value) else set()


def _command_line():
    (subparsers,) = (
        each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)
    )
    for command, parser in subparsers.choices.items():
        facts = set()
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                name = flag if action.nargs is None else f"{flag}[{action.nargs}]"
                facts.add(f"needs:{name}" if action.required else name)
                facts |= {f"{flag}={choice}" for choice in action.choices or ()}
        yield f"$bayescal_{command}", facts


def _components():
    for entry in metadata.distribution("bayescal").entry_points:
        yield f"[{entry.group}]", {f"{entry.name}={entry.attr}"}


def _data_table():
    yield "[data]", {field.name for field in attrs.fields(DataOptions)}


def current():
    """Return the facts of each public name, command, entry-point group and TOML table."""
    found = {}
    for source in (_python, _command_line, _components, _data_table):
        for name, facts in source():
            found.setdefault(name, set()).update(facts)
    return found


@cache
def recorded():
    """Return the record, in the form that `current` gives."""
    lines = [line.split() for line in RECORD.read_text().splitlines()]
    return {name: set(facts) for name, *facts in lines}


def breaks(old, new):
    """List what a program that was written against `old` would miss in `new`."""
    found = [f"{name} is gone" for name in old.keys() - new.keys()]
    for name in old.keys() & new.keys():
        # An argument that was needed may gain a default.
        relaxed = {f"needs:{fact.partition('=')[0]}" for fact in new[name]}
        found += [f"{name} lost {fact}" for fact in old[name] - new[name] - relaxed]
        found += [
            f"{name} gained {fact}" for fact in new[name] - old[name] if fact.startswith(DEMANDS)
        ]
    return sorted(found)


if __name__ == "__main__":
    merged = dict(recorded())
    for name, facts in current().items():
        known = merged.get(name)
        merged[name] = (
            facts
            if known is None
            else known | {fact for fact in facts if not fact.startswith(DEMANDS)}
        )
    RECORD.write_text(
        "".join(" ".join([name, *sorted(merged[name])]) + "\n" for name in sorted(merged))
    )
