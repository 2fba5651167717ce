"""Columns of numbers with units, from CSV, ECSV, VOTable or FITS."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np
from astropy import units
from numpy.typing import NDArray

from bayescal.core.data import Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.formats.reading import container_of, reading
from bayescal.formats.text import read_text

_ASTROPY_FORMATS = {"fits": "fits", "xml": "votable", "ecsv": "ascii.ecsv"}
_HEADER_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]")
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,:'].*)?")
# A catalogue may have hundreds of columns, so a note names only this many of the unused ones.
_MOST_NAMED = 10
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_UNIT_WORDS = {
    "°": "deg",
    "degree": "deg",
    "degrees": "deg",
    "h": "hourangle",
    "hour": "hourangle",
    "hours": "hourangle",
    "metre": "m",
    "metres": "m",
    "meters": "m",
    "m": "m",
    "deg": "deg",
    "jy": "Jy",
    "mhz": "MHz",
    "jy/beam": "Jy",
}


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\"'#").strip().lower())


@attrs.frozen
class _Column:
    values: NDArray[np.generic] | list[str]
    unit: str


@attrs.frozen(kw_only=True)
class Table:
    """Named columns. Names ignore case, and spaces count as underscores.

    Attributes:
        path: The file, for error messages.
        columns: Text cells or numbers, with the unit that the header states.
        places: For each row, how an error refers to it.
        decimal_comma: Whether a comma in a cell can be a decimal mark.
    """

    path: Path
    columns: dict[str, _Column]
    places: Sequence[str]
    decimal_comma: bool = False

    def find(self, *names: str) -> str | None:
        """Return the first of these names that the table has."""
        return next((_key(name) for name in names if _key(name) in self.columns), None)

    def require(self, *names: str) -> str:
        """Return the first of these names that the table has, or fail."""
        if (found := self.find(*names)) is None:
            raise InputError(f"{self.path}: {unknown_name('column', names[0], self.columns)}")
        return found

    def account(self, roles: dict[str, str | None], relevant: str) -> str:
        """Say which column served for what, and name the unused ones that match a pattern."""
        used = {role: name for role, name in roles.items() if name}
        taken = [self.columns[name] for name in used.values() if name in self.columns]
        others = {
            id(each): name
            for name, each in reversed(self.columns.items())
            if not any(each is one for one in taken)
        }
        unused = [name for name in reversed(others.values()) if re.search(relevant, name)]
        more = f" and {len(unused) - _MOST_NAMED} more" * (len(unused) > _MOST_NAMED)
        served = ", ".join(f"{role} from '{name}'" for role, name in used.items())
        rest = f" Unused: {', '.join(unused[:_MOST_NAMED])}{more}." if unused else ""
        return f"{self.path.name} gives {served}.{rest}"

    def numbers(self, name: str, unit: str, *, blanks: bool = False) -> Real:
        """Return a column in `unit`, which is also the unit of numbers that state none.

        Args:
            name: The column.
            unit: An astropy unit.
            blanks: Whether empty cells are allowed. They become NaN.
        """
        column = self.columns[self.require(name)]
        if isinstance(column.values, np.ndarray) and column.values.dtype.kind in "iuf":
            values = np.ma.filled(column.values.astype(float), np.nan)
            values = np.asarray(values) * self._factor(column.unit, unit, name)
        else:
            cells = zip(column.values, self.places, strict=True)
            values = np.array([self._parse(str(c), at, column.unit, unit, name) for c, at in cells])
        if not blanks and not np.isfinite(values).all():
            place = self.places[int(np.argmin(np.isfinite(values)))]
            raise InputError(f"{self.path}, {place}: column '{name}' has no value.")
        return values

    def _parse(self, cell: str, place: str, stated: str, unit: str, name: str) -> float:
        text = cell.strip().lstrip("'")
        if text.lower() in _BLANKS:
            return np.nan
        if self.decimal_comma and "." not in text:
            text = text.replace(",", ".")
        if not (match := _NUMBER.fullmatch(text)):
            raise InputError(
                f"{self.path}, {place}: '{cell}' in column '{name}' is not a plain number. "
                "Write it like 1234.5, with angles in decimal degrees."
            )
        return float(match[1]) * self._factor(
            match[2] or stated, unit, f"{name}', {place}: '{cell}"
        )

    def _factor(self, stated: str, unit: str, name: str) -> float:
        if not stated or stated in (unit, "---"):
            return 1.0
        try:
            return float(units.Unit(_UNIT_WORDS.get(stated.lower(), stated)).to(unit))
        except ValueError:
            raise InputError(
                f"{self.path}: column '{name}' is in '{stated}', which does not convert to "
                f"{unit or 'a plain number'}."
            ) from None


def read_table(path: Path, what: str, landmarks: Sequence[str]) -> Table:
    """Read a table of any supported format.

    Args:
        path: The file.
        what: What it should be, for error messages.
        landmarks: Column names, one of which marks the header row of a text file.
    """
    with reading(path, what):
        container = container_of(path)
        if container in _ASTROPY_FORMATS:
            from astropy.table import Table as AstropyTable

            table = AstropyTable.read(path, format=_ASTROPY_FORMATS[container])
            columns = {
                _key(name): _Column(table[name].data, str(table[name].unit or "").replace(" ", ""))
                for name in table.colnames
            }
            return Table(
                path=path, columns=columns, places=[f"row {n + 1}" for n in range(len(table))]
            )
    return _read_delimited(path, what, {_key(name) for name in landmarks})


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.sub(r"\s+(?=[(\[])", "", line).split()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _heading(cell: str) -> tuple[str, str]:
    """Split "East (m)", "east [m]" or "east_m" into a name and a unit."""
    if match := _HEADER_UNIT.fullmatch(cell.strip()):
        return _key(match[1]), match[2]
    if match := re.fullmatch(
        r"(.+)[_ ](m|cm|mm|km|deg|rad|jy|mhz|hz)", cell.strip(), re.IGNORECASE
    ):
        unit = match[2].lower()
        return _key(match[1]), "Hz" if unit == "hz" else unit
    return _key(cell), ""


def _read_delimited(path: Path, what: str, landmarks: set[str]) -> Table:
    lines = unicodedata.normalize("NFKC", read_text(path, what, lossy=True)).split("\n")
    for start, line in enumerate(lines):
        for delimiter in "\t;,| ":
            cells = _split(line.lstrip("# "), delimiter)
            names = {_key(cell) for cell in cells} | {_heading(cell)[0] for cell in cells}
            if (
                sum(map(bool, cells)) >= 3
                and landmarks & names
                and _heads(lines[start + 1 :], delimiter)
            ):
                return _read_rows(path, lines, start, delimiter, cells)
    raise InputError(
        f"{path} has no header row followed by numbers; expected {what} with a column named "
        f"one of: {', '.join(sorted(landmarks))}."
    )


def _rows(lines: Sequence[str], delimiter: str) -> list[tuple[int, list[str]]]:
    split = (
        (n, _split(line, delimiter)) for n, line in enumerate(lines) if line.lstrip()[:1] != "#"
    )
    return [(number, cells) for number, cells in split if "".join(cells).strip("-=")]


def _numeric(cells: list[str]) -> bool:
    return sum(bool(re.match(r"'?[-+.]?\d", cell)) for cell in cells) >= 2


def _heads(below: Sequence[str], delimiter: str) -> bool:
    """Tell a header from a title that holds a column's name: numbers or their units follow it."""
    rows = [cells for _, cells in _rows(below[:50], delimiter)[:2]]
    if len(rows) == 2 and any(cell.strip("()[]").lower() in _UNIT_WORDS for cell in rows[0]):
        return _numeric(rows[1])
    return bool(rows) and _numeric(rows[0])


def _read_rows(
    path: Path, lines: list[str], start: int, delimiter: str, header: list[str]
) -> Table:
    while not header[-1]:
        header = header[:-1]
    places, rows, body = [], [], _rows(lines[start + 1 :], delimiter)
    stated = [] if _numeric(body[0][1]) else [cell.strip("()[]") for cell in body.pop(0)[1]]
    for number, cells in body:
        place = f"line {start + number + 2}"
        if _key(cells[0]).rstrip(":") in ("total", "totals", "sum"):
            raise InputError(f"{path}, {place}: this looks like a row of totals. Remove it.")
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, {place}: {len(cells)} cells under a header of {len(header)}. "
                "With decimal commas, separate the cells by semicolons."
            )
        places.append(place)
        rows.append(cells)
    columns: dict[str, _Column] = {}
    for position, cell in enumerate(header):
        name, unit = _heading(cell)
        unit = unit or "".join(stated[position : position + 1]).strip("-")
        if name and name in columns:
            raise InputError(f"{path}, line {start + 1}: two columns are named '{name}'.")
        columns[name] = columns[_key(cell)] = _Column([row[position] for row in rows], unit)
    # Beside decimal points, a comma may be a thousands separator: refuse it rather than guess.
    points = any(re.fullmatch(r"[-+]?\d*\.\d+", cell) for row in rows for cell in row)
    return Table(path=path, columns=columns, places=places, decimal_comma=not points)
