"""A warning that carries its code from where it is raised."""

from typing import Self

OTHER = "other"


class CodedWarning(str):
    """The text of a warning, with a stable code by which a pipeline can test for it.

    It may stand wherever a warning's plain text may. Plain text has the code "other".
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def code_of(warning: str) -> str:
    """Return a warning's code."""
    return warning.code if isinstance(warning, CodedWarning) else OTHER
