"""Parsing TOML within limits. `tomllib` has none, and its cost grows faster than the nesting."""

import re
import tomllib
from pathlib import Path

from bayescal.core.data import Json
from bayescal.core.errors import InputError
from bayescal.formats.limits import MOST_DEPTH
from bayescal.formats.text import read_text, too_deep

# Comments and the four kinds of string. One that is never closed runs on, and fails when parsed.
_OPAQUE = re.compile(
    r"#.*"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
)


def read_toml(path: Path, what: str) -> Json:
    """Return a file's top-level table."""
    text = read_text(path, what)
    if _spelt_too_deep(text):
        raise too_deep(path)
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text and quantities need straight quotes, as "
            'in "14.5 m", and numbers need a decimal point.'
        ) from error
    _check(table, path, 0)
    return table


def _spelt_too_deep(text: str) -> bool:
    """Tell whether too many brackets are open at once, or one key has too many dots."""
    brackets = dots = 0
    for mark in re.findall(r"[][{}.=,\n]", _OPAQUE.sub("", text)):
        brackets += (mark in "[{") - (mark in "]}")
        dots = dots + 1 if mark == "." else 0
        if max(brackets, dots) > MOST_DEPTH:
            return True
    return False


def _check(value: object, path: Path, depth: int) -> None:
    """Limit the depth that brackets and dots make together, and the size of integers."""
    if depth > MOST_DEPTH:
        raise too_deep(path)
    if isinstance(value, int) and value.bit_length() > 128:
        raise InputError(f"{path} has a whole number of over 128 bits. Write it like 1e40.")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check(item, path, depth + 1)
