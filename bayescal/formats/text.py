"""Decoding the files that people type or export."""

import codecs
from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.formats.reading import reading

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})


def read_text(path: Path, what: str, *, lossy: bool = False) -> str:
    """Return a file's text with plain line ends, spaces and minus signs.

    Args:
        path: In UTF-8, UTF-16 or UTF-32.
        what: What the file should be, for error messages.
        lossy: Replace the bytes of an unknown code page, where only numbers will be read.
    """
    with reading(path, what):
        raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding, errors="replace" if lossy else "strict")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: not UTF-8 text; expected {what}, saved as UTF-8."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file; expected {what}.")
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)
