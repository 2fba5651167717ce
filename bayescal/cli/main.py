"""The entry point: parse, run one command, and turn errors into messages and exit statuses."""

import atexit
import gc
import sys
from collections.abc import Sequence
from contextlib import suppress

from bayescal.cli.parser import build_parser
from bayescal.core.errors import BayescalError, InputError
from bayescal.core.startup import lasting_imports, tune_process


def _say_findings(error: Exception) -> None:
    """Print the warnings that a job had found, where they would have gone had it succeeded."""
    from bayescal.cli.output import say

    with suppress(OSError):
        for note in getattr(error, "__notes__", ()):
            say(note)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 2 for a user's mistake, and 1 for a failure."""
    arguments = build_parser().parse_args(argv)
    tune_process()
    # On its way out Python would search all that the libraries hold for cycles, several times.
    atexit.register(gc.freeze)
    try:
        # The commands load the scientific libraries, which --help should not wait for.
        with lasting_imports():
            from bayescal.cli import commands

        return getattr(commands, arguments.command)(arguments) or 0
    except (BayescalError, OSError) as error:
        from bayescal.formats.full_disk import as_full_disk

        _say_findings(error)
        if full := as_full_disk(error):
            hint = " Then run the same command with --resume." * hasattr(arguments, "resume")
            print(f"bayescal: error: {full}{hint}", file=sys.stderr)
            return 1
        print(f"bayescal: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError as error:
        _say_findings(error)
        cause = f" ({error})" * bool(str(error))
        print(f"bayescal: error: Out of memory{cause}. Take less at once.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = " Pass --resume to go on." if hasattr(arguments, "resume") else ""
        print(f"bayescal: interrupted.{hint}", file=sys.stderr)
        return 130
