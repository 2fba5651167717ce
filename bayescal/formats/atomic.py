"""Writing files whole or not at all, and one run at a time."""

import shutil
import socket
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bayescal.core.errors import InputError
from bayescal.formats import interrupts, locks
from bayescal.formats.full_disk import as_full_disk, naming_a_full_disk

_SCRATCH = ".writing-"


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
        raise _unwritable(nearest, error) from error


def _unwritable(folder: Path, error: OSError) -> Exception:
    return as_full_disk(error, folder) or InputError(f"Cannot write in {folder}: {error.strerror}.")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. One that is made for this and stays empty is removed."""
    check_writable(folder, (), overwrite=True)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, made)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locks.locked(folder))
        except BlockingIOError:
            raise InputError(
                f"Another run is using {folder}. Wait for it to end, or choose another --out."
            ) from None
        except OSError as error:
            raise _unwritable(folder, error) from error
        sweep(folder)
        yield


def _remove_if_empty(folders: Iterable[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def sweep(folder: Path, prefix: str = _SCRATCH) -> None:
    """Remove the scratch folders that killed runs have left. A living run holds their locks."""
    for scratch in folder.glob(f"{prefix}*"):
        with suppress(OSError):
            with locks.locked(scratch) as abandoned:
                if abandoned:
                    shutil.rmtree(scratch, ignore_errors=True)
            # NFS keeps a file until it is closed.
            if abandoned:
                scratch.rmdir()


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    # Some clusters keep each machine's locks to itself, so only this one's scratch is judged.
    prefix = f"{_SCRATCH}{socket.gethostname()}-"
    folder.mkdir(parents=True, exist_ok=True)
    sweep(folder, prefix)
    while True:
        with ExitStack() as stack:
            scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
            try:
                stack.enter_context(locks.locked(scratch))
            except (BlockingIOError, FileNotFoundError):
                # Another writer has swept it up before it was locked.
                continue
            # The lock covers the folder around the files, so that it is never taken for one.
            (files := scratch / "files").mkdir()
            yield files
            return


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
    with naming_a_full_disk(folder), _scratch_in(folder) as scratch:
        with naming_a_full_disk(folder, scratch):
            yield scratch
        # Old and new files must never be left mixed.
        with interrupts.held_back():
            fresh = {path.name for path in scratch.iterdir()}
            for name in {*obsolete, *fresh}:
                if (folder / name).is_dir() and (name not in fresh or (scratch / name).is_dir()):
                    (folder / name).replace(scratch / f".replaced-{name}")
                elif name not in fresh:
                    (folder / name).unlink(missing_ok=True)
            for name in fresh:
                (scratch / name).replace(folder / name)
