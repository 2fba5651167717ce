"""The errors that bayescal raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import SupportsInt


class BayescalError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(BayescalError, ValueError):
    """A file, option or parameter is wrong."""


class NoDataError(InputError):
    """Nothing in the selected data can be calibrated."""


class PrecisionError(InputError):
    """The noise is too small beside the data for double precision."""


class DiskFullError(BayescalError, OSError):
    """A file could not be written for lack of space."""


class UnknownKeyError(InputError, KeyError):
    """Nothing in a result has the name that was asked for."""


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a misspelt name, with its nearest match and all known names."""
    choices = sorted(known)
    nearest = get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {what} '{name}'.{hint} Known: {', '.join(choices) or 'none'}.")


def counted(count: SupportsInt, noun: str) -> str:
    """Begin a sentence, as in "1 channel is" or "2 channels are"."""
    return f"1 {noun} is" if int(count) == 1 else f"{count} {noun}s are"


def in_megahertz(freqs: Iterable[float]) -> str:
    """List frequencies that are given in Hz, or give their number and range if they are many."""
    names = [f"{each / 1e6:.2f}" for each in sorted(freqs)]
    if len(names) <= 12:
        return f"{', '.join(names)} MHz"
    return f"{len(names)} channels between {names[0]} and {names[-1]} MHz"
