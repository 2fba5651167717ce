"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, float | None], None]
"""Called with the name of the current stage and its finished fraction, or None if unknown."""

Log = Callable[[str], None]
"""Called with a line of text for the user."""


def silent(stage: str, fraction: float | None) -> None:
    """Report nothing."""


def prefixed(progress: Progress, name: str) -> Progress:
    """Report the stages of one named part of a larger job."""
    return lambda stage, fraction: progress(f"{name}: {stage}", fraction)
