"""Keeping Ctrl-C away from the moments at which it would do harm."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# In s: how soon an interrupt that came at a bad moment is tried again.
_RETRY = 0.01


@contextmanager
def held_back(*modules: str) -> Iterator[None]:
    """Put off Ctrl-C while code of these modules or packages runs, or without any, to the end."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    pending: list[threading.Timer] = []

    def handle(number: int, frame: FrameType | None) -> None:
        names = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
        if modules and not any(name.startswith(modules) for name in names):
            pending.clear()
            previous(number, frame)
            return
        pending[:] = [timer := threading.Timer(_RETRY, signal.raise_signal, [number])]
        if modules:
            timer.start()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        for timer in pending:
            timer.cancel()
        signal.signal(signal.SIGINT, previous)
        if pending:
            previous(signal.SIGINT, None)
