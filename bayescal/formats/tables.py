"""Columns of numbers with units, from CSV, ECSV, VOTable or FITS."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, repeat, takewhile
from pathlib import Path
from textwrap import dedent

import attrs
import numpy as np
from astropy import units
from numpy.typing import NDArray

from bayescal.core.data import Real
from bayescal.core.errors import InputError, unknown_name
from bayescal.formats import limits
from bayescal.formats.delimited import read_cells
from bayescal.formats.headings import key_of, spelt_for_astropy, split_heading
from bayescal.formats.reading import container_of, reading
from bayescal.formats.text import too_long
from bayescal.formats.yaml_files import parse_yaml

_ASTROPY_FORMATS = {"fits": "fits", "xml": "votable", "ecsv": "ascii.ecsv"}
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,:'].*)?")
# A catalogue may have hundreds of columns, so a note names only this many of the unused ones.
_MOST_NAMED = 10
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}


@attrs.frozen(eq=False)
class _Column:
    heading: str
    values: NDArray[np.generic] | list[str]
    unit: str


@attrs.frozen(kw_only=True)
class Table:
    """Named columns. Names ignore case, and spaces count as underscores.

    Attributes:
        path: The file, for error messages.
        columns: By their headings, with and without a unit. The latter may name several.
        places: For each row, how an error refers to it.
        decimal_comma: Whether a comma in a cell is a decimal mark.
        notes: Sentences on whatever might have been read in another way.
    """

    path: Path
    columns: dict[str, list[_Column]]
    places: Sequence[str]
    decimal_comma: bool = False
    notes: Sequence[str] = ()

    def find(self, *names: str) -> str | None:
        """Return the first of these names that the table has."""
        return next((key_of(name) for name in names if key_of(name) in self.columns), None)

    def require(self, *names: str) -> str:
        """Return the first of these names that the table has, or fail."""
        if (found := self.find(*names)) is None:
            raise InputError(f"{self.path}: {unknown_name('column', names[0], self.columns)}")
        return found

    def account(self, roles: dict[str, str | None], relevant: str) -> str:
        """Say which column served for what, and name the unused ones that match a pattern."""
        used = {role: name for role, name in roles.items() if name}
        taken = {role: self.columns[name][0] for role, name in used.items() if name in self.columns}
        others = {
            each: name
            for name, columns in reversed(self.columns.items())
            for each in columns
            if each not in taken.values()
        }
        unused = [name for name in reversed(others.values()) if re.search(relevant, name)]
        more = f" and {len(unused) - _MOST_NAMED} more" * (len(unused) > _MOST_NAMED)
        served = ", ".join(f"{role} from '{name}'" for role, name in used.items())
        rest = f" Unused: {', '.join(unused[:_MOST_NAMED])}{more}." if unused else ""
        stated = ", ".join(f"{role} in {each.unit}" for role, each in taken.items() if each.unit)
        rest += f" It states {stated}." if stated else ""
        return " ".join([f"{self.path.name} gives {served}.{rest}", *self.notes])

    def numbers(self, name: str, unit: str, *, blanks: bool = False) -> Real:
        """Return a column in `unit`, which is also the unit of numbers that state none.

        Args:
            name: The column.
            unit: An astropy unit.
            blanks: Whether empty cells are allowed. They become NaN.
        """
        first, *others = self.columns[self.require(name)]
        values = self._numbers(first, name, unit)
        for other in others:
            # The same quantity in two units agrees to the digits that people print.
            if not np.allclose(self._numbers(other, name, unit), values, 1e-3, equal_nan=True):
                raise InputError(
                    f"{self.path}: two columns are named '{name}', and they differ: "
                    f"'{first.heading}' and '{other.heading}'. Keep one."
                )
        if not blanks and not np.isfinite(values).all():
            place = self.places[int(np.argmin(np.isfinite(values)))]
            raise InputError(f"{self.path}, {place}: column '{name}' has no value.")
        return values

    def _numbers(self, column: _Column, name: str, unit: str) -> Real:
        if isinstance(column.values, np.ndarray) and column.values.dtype.kind in "iuf":
            values = np.ma.filled(column.values.astype(float), np.nan)
            return np.asarray(values) * self._factor(column.unit, unit, name)
        cells = zip(column.values, self.places, strict=True)
        return np.array([self._parse(str(c), at, column.unit, unit, name) for c, at in cells])

    def _parse(self, cell: str, place: str, stated: str, unit: str, name: str) -> float:
        text = cell.strip().lstrip("'")
        if text.lower() in _BLANKS:
            return np.nan
        if self.decimal_comma and "." not in text:
            text = text.replace(",", ".")
        if not (match := _NUMBER.fullmatch(text)):
            raise InputError(
                f"{self.path}, {place}: '{cell}' in column '{name}' is not a plain number. "
                + "Its comma may mark decimals or thousands. " * ("," in text)
                + "Write it like 1234.5, with angles in decimal degrees."
            )
        return float(match[1]) * self._factor(
            match[2] or stated, unit, f"{name}', {place}: '{cell}"
        )

    def _factor(self, stated: str, unit: str, name: str) -> float:
        if not stated or stated in (unit, "---"):
            return 1.0
        try:
            return _ratio(stated, unit)
        except ValueError:
            raise InputError(
                f"{self.path}: column '{name}' is in '{stated}', which does not convert to "
                f"{unit or 'a plain number'}."
            ) from None


@lru_cache
def _ratio(stated: str, unit: str) -> float:
    return float(units.Unit(spelt_for_astropy(stated)).to(unit))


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

            _check_size(path, what, container)
            table = AstropyTable.read(path, format=_ASTROPY_FORMATS[container])
            stated = (str(table[name].unit or "").replace(" ", "") for name in table.colnames)
            return Table(
                path=path,
                columns=_by_name(table.colnames, (each.data for each in table.itercols()), stated),
                places=[f"row {n + 1}" for n in range(len(table))],
            )
    cells = read_cells(path, what, {key_of(name) for name in landmarks})
    keys = Counter(key_of(cell) for cell in cells.header)
    for key in (key for key, count in keys.items() if key and count > 1):
        raise InputError(f"{path}: two columns are named '{key}'.")
    values = ([row[n] for row in cells.rows] for n in range(len(cells.header)))
    return Table(
        path=path,
        columns=_by_name(cells.header, values, cells.units),
        places=cells.places,
        decimal_comma=cells.decimal_comma,
        notes=cells.notes,
    )


def _by_name(
    header: Sequence[str], values: Iterable[NDArray[np.generic] | list[str]], stated: Iterable[str]
) -> dict[str, list[_Column]]:
    """Index columns by name. A unit that is `stated` apart from the heading counts first."""
    columns: dict[str, list[_Column]] = {}
    whole = {key_of(heading) for heading in header}
    for heading, cells, unit in zip(header, values, chain(stated, repeat("")), strict=False):
        name, own = split_heading(heading)
        column = _Column(heading, cells, unit or own)
        if name not in whole:
            columns.setdefault(name, []).append(column)
        columns[key_of(heading)] = [column]
    return columns


def _check_size(path: Path, what: str, container: str) -> None:
    """Refuse a file for which astropy would set aside far more memory than the file takes."""
    if (size := path.stat().st_size) > limits.MOST_TABLE_BYTES:
        raise too_long(path, what, limits.MOST_TABLE_BYTES)
    with path.open("rb") as stream:
        start = stream.read(limits.MOST_SETTINGS_BYTES).decode(errors="replace")
    if container == "ecsv":
        header = list(takewhile(lambda line: line[:1] in "#", start.splitlines()))
        if len(header) == len(start.splitlines()) and size > limits.MOST_SETTINGS_BYTES:
            raise too_long(path, "the header of a table", limits.MOST_SETTINGS_BYTES)
        parse_yaml(dedent("\n".join(line[1:] for line in header[1:])), path)
    elif container == "xml":
        for rows in re.findall(r"""\bnrows\s*=\s*["'](\d+)""", start):
            if int(rows) > size:
                raise InputError(f"{path} claims {rows} rows, but has {size} bytes. It is damaged.")
