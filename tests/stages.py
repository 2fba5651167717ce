"""A stage that workers can import quickly, and whose pieces kill them or keep them for ever."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from bayescal.formats import locks


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@dataclass
class Chores:
    """Each piece logs its tries and leaves the id of its process."""

    folder: Path
    items: range
    deadly: int | None = None
    endless: bool = False
    noun, memory = "chore", 1.0

    def finished(self, item):
        return (self.folder / f"{item}.done").exists()

    def runs(self, items):
        return [items]

    def work(self, items, progress):
        for item in items:
            with (self.folder / f"{item}.tries").open("a") as log:
                log.write("x")
            if item == self.deadly:
                os.kill(os.getpid(), signal.SIGKILL)
            if self.endless:
                with locks.locked(self.folder / str(item)):
                    (self.folder / f"{item}.begun").touch()
                    time.sleep(150)
            (self.folder / f"{item}.done").write_text(str(os.getpid()))

    def give_up(self, item, reason):
        (self.folder / f"{item}.done").write_text(reason)
