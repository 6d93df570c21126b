"""What a pilot has computed so far, so that one that is stopped goes on in the next job."""

import os
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.files import replacing


class PilotLog:
    """The results of a pilot's expensive operations, in the order in which it asks for them.

    A pilot is deterministic. So it is resumed by starting it again, with the answers that it had.
    The file is a mere shortcut: one that is missing, damaged or of another `title` is ignored.
    """

    def __init__(self, path: Path | None = None, title: str = "", every: float = 60.0) -> None:
        self._path, self._title, self._every = path, title, every
        self._entries: list[Reals] = []
        self._saved_at = time.monotonic()
        self.asked = 0
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, MemoryError):
            if path and os.path.isfile(path):  # noqa: PTH113 (never raises)
                with np.load(path) as stored:
                    if str(stored["title"]) == title:
                        self._entries = np.split(stored["numbers"], stored["ends"])[:-1]
        self._saved = len(self._entries)

    def recall(self, compute: Callable[[], Reals]) -> Reals:
        if self.asked == len(self._entries):
            self._entries.append(compute())
            if time.monotonic() - self._saved_at > self._every:
                self.save()
        self.asked += 1
        return self._entries[self.asked - 1]

    def save(self) -> None:
        if self._path and len(self._entries) > self._saved:
            ends = np.cumsum([len(each) for each in self._entries])
            with suppress(OSError), replacing(self._path) as new, new.open("wb") as file:
                np.savez(file, title=self._title, numbers=np.concatenate(self._entries), ends=ends)
        self._saved_at = time.monotonic()


def log_path(run_file: Path, point: int) -> Path:
    return run_file.with_name(f"{run_file.name}.pilot-{point}")
