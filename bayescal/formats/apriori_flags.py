"""The YAML file in which HERA's pipeline lists a night's flags."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path

import attrs

from bayescal.core.errors import InputError, unknown_name
from bayescal.formats.text import read_text
from bayescal.formats.yaml_files import parse_yaml

WHAT = "flags (HERA's a-priori YAML, or a UVFlag file)"

Range = tuple[float, float]
Feed = tuple[int, str | None]
"""An antenna's number, and one of e, n, x, y, r and l, or None for both feeds."""

# The plausible values of each list of ranges, and their unit.
_RANGES = {
    "freq_flags": (1e6, 1e12, "frequencies in Hz"),
    "channel_flags": (0, 1e7, "channel numbers"),
    "jd_flags": (2.4e6, 2.6e6, "Julian dates"),
    "lst_flags": (0, 24, "sidereal times in hours"),
    "integration_flags": (0, 1e7, "integration numbers"),
    "jd_range": (2.4e6, 2.6e6, "Julian dates"),
}
_ANTENNAS = "ex_ants"
_DESCRIPTIVE = ("all_ant", "freq_range")
_FEED = re.compile(r"(\d+)[\s:,]*(?:j?([enxyrl])\2?)?")


def to_feed(value: object) -> Feed:
    """Read 12, "12", "12e", "12:Jee" or [12, "Jee"]."""
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not (found := _FEED.fullmatch(text.strip().lower().removesuffix(" none"))):
        raise InputError(
            f"{value!r} names no antenna. Give a number, or one feed of it as in 12e or [12, Jee]."
        )
    return int(found[1]), found[2]


@attrs.frozen(kw_only=True)
class AprioriFlags:
    """A file's content.

    Attributes:
        path: The file.
        feeds: The antennas and feeds that the file lists under `ex_ants`.
        ranges: The other lists by their keys in lower case. Each range includes its ends.
        notes: Sentences on keys that are repeated or not used.
    """

    path: Path
    feeds: tuple[Feed, ...]
    ranges: dict[str, list[Range]]
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> "AprioriFlags":
        """Parse a file, refusing whatever would otherwise flag nothing in silence."""
        table = _table(path)
        if not table.keys() & {_ANTENNAS, *_RANGES}:
            raise InputError(
                f"{path} has none of the keys ex_ants, freq_flags, channel_flags, JD_flags, "
                f"LST_flags and integration_flags; expected {WHAT}."
            )
        notes = [
            f"{path.name} gives {key} {len(values)} times. The lists are joined."
            for key, values in table.items()
            if len(values) > 1 and key in (_ANTENNAS, *_RANGES)
        ]
        for key in sorted(table.keys() - {_ANTENNAS, *_RANGES, *_DESCRIPTIVE}):
            # A single value under a name unlike any of ours may be a remark. A list is not.
            listed = not all(isinstance(value, str) for value in table[key])
            if listed or get_close_matches(key, [_ANTENNAS, *_RANGES], n=1, cutoff=0.6):
                raise InputError(
                    f"{path}: {unknown_name('key', key, [_ANTENNAS, *_RANGES])} It would flag "
                    "nothing, so rename it, or make it a comment with #."
                )
            notes.append(f"The key '{key}' of {path.name} is unknown, and flags nothing.")
        try:
            feeds = tuple(map(to_feed, _listed(table, _ANTENNAS)))
            ranges = {key: list(_ranges(key, _listed(table, key))) for key in _RANGES}
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        return cls(path=path, feeds=feeds, ranges=ranges, notes=tuple(notes))


def _table(path: Path) -> dict[str, list[object]]:
    """Return the top-level keys in lower case, each with every value that it is given."""
    table: dict[str, list[object]] = {}
    for document in parse_yaml(read_text(path, WHAT).expandtabs(4), path):
        if document and not isinstance(document, tuple):
            raise InputError(f"{path} holds no keys; expected {WHAT}.")
        for key, value in document if isinstance(document, tuple) else ():
            table.setdefault(str(key).strip().lower(), []).append(value)
    return table


def _listed(table: dict[str, list[object]], key: str) -> list[object]:
    entries: list[object] = []
    for value in table.get(key, []):
        if isinstance(value, list):
            entries += [value] if key == "jd_range" and value else value
        elif value not in ("", "~", "null"):
            raise InputError(f"{key} must be a list in square brackets, not {value!r}.")
    return entries


def _ranges(key: str, entries: list[object]) -> Iterator[Range]:
    least, most, unit = _RANGES[key]
    numbered = least == 0 and key != "lst_flags"
    for entry in entries:
        ends = [entry] * 2 if numbered and isinstance(entry, str) else entry
        try:
            if not isinstance(ends, list):
                raise ValueError
            low, high = map(float, ends)
        except (TypeError, ValueError):
            raise InputError(
                f"{key} must list pairs of {unit}, as in [[low, high]], but has {entry!r}."
            ) from None
        if not (least <= low <= most and least <= high <= most) or (
            numbered and low % 1 + high % 1
        ):
            raise InputError(f"{key} holds {unit}, which [{low:g}, {high:g}] are not.")
        # A range of sidereal times may run through midnight.
        if low > high and key != "lst_flags":
            raise InputError(f"{key} has [{low:.12g}, {high:.12g}], whose ends are in reverse.")
        yield low, high
