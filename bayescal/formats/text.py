"""Decoding the files that people type or export."""

import codecs
import re
from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.formats.limits import MOST_DEPTH, MOST_SETTINGS_BYTES
from bayescal.formats.reading import reading

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})
_OPENS_A_COMMENT = re.compile(r"""(?:[^"'#]|"[^"]*"|'[^']*')*#""")


def too_deep(path: Path) -> InputError:
    """Build the error for a file whose lists and tables are nested beyond the limit."""
    return InputError(
        f"{path} nests its lists or keys over {MOST_DEPTH} deep, which is the limit. Look for "
        "brackets that are not closed."
    )


def too_long(path: Path, what: str, most_bytes: int) -> InputError:
    """Build the error for a file that is larger than its limit."""
    return InputError(
        f"{path} is over {most_bytes / 1e6:,g} MB, which is the limit for {what} of this format. "
        "Is it the right file?"
    )


def read_text(
    path: Path, what: str, *, lossy: bool = False, most_bytes: int = MOST_SETTINGS_BYTES
) -> str:
    """Return a file's text with plain line ends, spaces and minus signs.

    Args:
        path: In UTF-8, UTF-16 or UTF-32. Comments after a # may be in any code page.
        what: What the file should be, for error messages.
        lossy: Replace the bytes of an unknown code page, where only numbers will be read.
        most_bytes: A longer file is refused.
    """
    with reading(path, what), path.open("rb") as stream:
        raw = stream.read(most_bytes + 1)
    if len(raw) > most_bytes:
        raise too_long(path, what, most_bytes)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate([] if lossy else text.split("\n"), 1):
        before, undecoded, _ = line.partition("\ufffd")
        if undecoded and not _OPENS_A_COMMENT.match(before):
            raise InputError(
                f"{path}, line {number}: not UTF-8 text; expected {what}, saved as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file; expected {what}.")
    return text.translate(_LOOKALIKES)
