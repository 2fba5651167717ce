"""Writing files whole or not at all."""

import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayescal.core.errors import InputError


def check_writable(folder: Path, names: Iterable[str], *, overwrite: bool) -> None:
    """Fail now, before any work, if writing these files would fail or replace something."""
    present = [name for name in names if (folder / name).exists()]
    if present and not overwrite:
        raise InputError(f"{folder / present[0]} exists. Pass --overwrite to replace it.")
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write in {nearest}: {error.strerror}.") from error


def check_not_inputs(folder: Path, names: Iterable[str], inputs: Iterable[str]) -> None:
    """Fail if a result would replace or remove one of its own inputs."""
    targets = {(folder / name).resolve() for name in names}
    paths = (Path(each).resolve() for each in inputs)
    clashes = {place for path in paths for place in (path, path.parent) if place in targets}
    if clashes:
        raise InputError(
            f"{min(clashes)} is an input, but the result needs its name. Choose another --out."
        )


@contextmanager
def staged(folder: Path, obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files replace their namesakes in `folder` on success.

    Args:
        folder: Made if it does not exist.
        obsolete: Files of an earlier result that must not outlive it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        yield scratch
        with _uninterrupted():
            fresh = {path.name for path in scratch.iterdir()}
            for name in {*obsolete, *fresh}:
                if (folder / name).is_dir() and (name not in fresh or (scratch / name).is_dir()):
                    (folder / name).replace(scratch / f".replaced-{name}")
                elif name not in fresh:
                    (folder / name).unlink(missing_ok=True)
            for name in fresh:
                (scratch / name).replace(folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, so that old and new files are never left mixed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        raise KeyboardInterrupt
