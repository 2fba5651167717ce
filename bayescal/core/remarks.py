"""What a component has made of its file, for the user to check."""

from abc import ABC, abstractmethod

import attrs


class Remarking(ABC):
    """A built-in component that has to interpret its input."""

    @abstractmethod
    def _remarks(self) -> list[str]:
        """Return sentences on the choices that it made."""


def remarks_on(value: object) -> list[str]:
    """Gather the remarks of a component and of all its parts."""
    parts = list(value) if isinstance(value, tuple) else []
    if attrs.has(cls := type(value)):
        parts = [getattr(value, field.name) for field in attrs.fields(cls)]
    own = value._remarks() if isinstance(value, Remarking) else []
    return list(dict.fromkeys(own + [remark for part in parts for remark in remarks_on(part)]))
