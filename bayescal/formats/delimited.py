"""Finding the header and the rows in a table of text, however its cells are separated."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

import attrs

from bayescal.core.errors import InputError
from bayescal.formats import limits
from bayescal.formats.headings import UNIT_WORDS, key_of, split_heading
from bayescal.formats.text import read_text

_Record = tuple[int, list[str]]
"""The number of a row's first line, and its cells."""

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|CALC)!)")
_WITH_POINT = re.compile(r"'?[-+]?\d*\.\d+(?:[eE][-+]?\d+)?\s*[^\d.,]*")
_WITH_COMMA = re.compile(r"'?[-+]?(\d*,\d+)(?:[eE][-+]?\d+)?\s*[^\d.,]*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# A note lists this many lines.
_MOST_NAMED = 10


@attrs.frozen(kw_only=True)
class Cells:
    """A table as text.

    Attributes:
        header: The headings.
        units: The row of units below them, if there is one.
        rows: Each has a cell for every heading.
        places: For each row, how an error refers to it.
        decimal_comma: Whether a comma in a number is a decimal mark.
        notes: Sentences on whatever might have been read in another way.
    """

    header: list[str]
    units: list[str]
    rows: list[list[str]]
    places: list[str]
    decimal_comma: bool
    notes: list[str]


def read_cells(path: Path, what: str, landmarks: set[str]) -> Cells:
    """Read a file whose header is the first row that has one of the `landmarks` as a key."""
    lines = _lines(path, what)
    for start in range(min(len(lines), limits.MOST_TITLE_LINES)):
        first = lines[start].lstrip("# ")
        for delimiter in "\t;,| ":
            below = (lines[n] for n in range(start + 1, len(lines)))
            records = _records(path, itertools.chain([first], below), start + 1, delimiter)
            try:
                header = next(records)[1]
            except InputError:
                continue  # A title may have a stray quote.
            if sum(map(bool, header)) < 3 or not any(
                landmarks & {key_of(cell), split_heading(cell)[0]} for cell in header
            ):
                continue
            records, ahead = itertools.tee(each for each in records if "".join(each[1]).strip("-="))
            if _heads(ahead):
                return _cells(path, header, list(records), delimiter)
    within = f" in its first {limits.MOST_TITLE_LINES:,} lines" * (
        len(lines) > limits.MOST_TITLE_LINES
    )
    raise InputError(
        f"{path} has no header row followed by numbers{within}; expected {what} with a column "
        f"named one of: {', '.join(sorted(landmarks))}."
    )


def _lines(path: Path, what: str) -> list[str]:
    text = read_text(path, what, lossy=True, most_bytes=limits.MOST_TEXT_TABLE_BYTES)
    if text.count("\n") > limits.MOST_TABLE_LINES:
        raise InputError(
            f"{path} has over {limits.MOST_TABLE_LINES:,} lines, which is the limit. Save it as "
            "a FITS table."
        )
    lines = unicodedata.normalize("NFKC", text).split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > limits.MOST_LINE_LENGTH:
            raise InputError(
                f"{path}, line {number}: over {limits.MOST_LINE_LENGTH:,} characters, which is the "
                f"limit; expected {what}, with one row on each line."
            )
    return lines


def _records(path: Path, lines: Iterable[str], first: int, delimiter: str) -> Iterator[_Record]:
    """Split lines into cells. A cell in quotes may run over several."""
    numbered = enumerate(lines, first)
    for number, line in numbered:
        if delimiter == " ":
            yield number, re.sub(r"(?<!\s)\s+(?=[(\[])", "", line).split()
            continue
        # A quote in a comment opens nothing. The reader takes further lines only if it needs them.
        further = () if line.lstrip().startswith("#") else _continued(numbered)
        reader = csv.reader(
            itertools.chain([f"{line}\n"], further), delimiter=delimiter, skipinitialspace=True
        )
        try:
            cells = [cell.strip() for cell in next(reader, [])]
        except csv.Error:
            raise _stray_quote(path, number) from None
        # Between two stray quotes, whole rows would vanish into one cell.
        for piece in (each for cell in cells if "\n" in cell for each in cell.split("\n")):
            if _numeric(parts := piece.split(delimiter)) and len(parts) >= len(cells) - 1:
                raise _stray_quote(path, number)
        if line.lstrip().startswith('"#'):
            cells[0] = f"'{cells[0]}"  # As a spreadsheet marks text, so that it is no comment.
        yield number, cells


def _continued(numbered: Iterator[tuple[int, str]]) -> Iterator[str]:
    for _, line in numbered:
        yield f"{line}\n"
    raise csv.Error


def _stray_quote(path: Path, number: int) -> InputError:
    return InputError(f"{path}, line {number}: a quote opens a cell, and is not closed. Remove it.")


def _numeric(cells: list[str]) -> bool:
    return sum(bool(re.match(r"\s*'?[-+.]?\d", cell)) for cell in cells) >= 2


def _heads(below: Iterator[_Record]) -> bool:
    """Tell a header from a title that holds a column's name: numbers or their units follow it."""
    near = (cells for _, cells in itertools.islice(below, 50))
    rows = list(itertools.islice((cells for cells in near if _is_data(cells, named=True)), 2))
    if len(rows) == 2 and any(cell.strip("()[]").lower() in UNIT_WORDS for cell in rows[0]):
        return _numeric(rows[1])
    return bool(rows) and _numeric(rows[0])


def _is_data(cells: list[str], *, named: bool) -> bool:
    """Tell a row from a comment. Where rows begin with names, #2 is one of those."""
    if not cells[0].startswith("#"):
        return True
    is_name = _SPREADSHEET_ERROR.fullmatch(cells[0]) or (named and re.fullmatch(r"#\d+", cells[0]))
    return bool(is_name) and _numeric(cells[1:])


def _cells(path: Path, header: list[str], records: list[_Record], delimiter: str) -> Cells:
    while not header[-1]:
        header = header[:-1]
    plain = [cells[0] for _, cells in records if cells[0][:1] != "#" and _numeric(cells)]
    named = not any(re.fullmatch(r"[-+.,\d]+", cell) for cell in plain)
    body, skipped = [], []
    for number, cells in records:
        if _is_data(cells, named=named):
            body.append((number, cells))
        elif len(cells) >= len(header) and _numeric(cells[1:]):
            skipped.append(number)
    units = []
    if body and not _numeric(body[0][1]):
        units = [cell.strip("()[]").strip("-") for cell in body.pop(0)[1]]
    if not body:
        raise InputError(f"{path} has no rows but those that begin with #, which are comments.")
    for number, cells in body:
        if key_of(cells[0]).rstrip(":") in ("total", "totals", "sum"):
            raise InputError(f"{path}, line {number}: this looks like a row of totals. Remove it.")
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells under a header of {len(header)}. "
                "With decimal commas, separate the cells by semicolons."
            )
    rows = [cells for _, cells in body]
    decimal_comma = _has_decimal_commas(rows, delimiter)
    notes = ["Its commas are read as decimal marks."] * decimal_comma
    if skipped:
        listed = ", ".join(map(str, skipped[:_MOST_NAMED])) + ", …" * (len(skipped) > _MOST_NAMED)
        notes.append(
            f"Rows that begin with # are left out as comments (line {listed}). To keep one, put "
            "its name in quotes."
        )
    return Cells(
        header=header,
        units=units,
        rows=rows,
        places=[f"line {number}" for number, _ in body],
        decimal_comma=decimal_comma,
        notes=notes,
    )


def _has_decimal_commas(rows: list[list[str]], delimiter: str) -> bool:
    """1,014 may be a thousand and fourteen, so the rest of the file must show that it is not."""
    if any(_WITH_POINT.fullmatch(cell) for row in rows for cell in row):
        return False
    found = (_WITH_COMMA.fullmatch(cell) for row in rows for cell in row)
    # Spreadsheets separate cells by semicolons where the comma is the decimal mark.
    return any(delimiter == ";" or not _THOUSANDS.fullmatch(each[1]) for each in found if each)
