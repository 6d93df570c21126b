"""A reproduction's folder, and the logbook in it that says how far the work has come."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hpcsubset.errors import writing
from hpcsubset.inputs import values
from hpcsubset.inputs.options import check_resume
from hpcsubset.reproduce.plan import PRESETS
from hpcsubset.reproduce.tasks import RUNS, Settings
from hpcsubset.storage.folders import Folder

REPORT = "report.md"
RESULTS = "data/results.json"
DEFAULT_SEED = 1


def folder_of(output: Path) -> Folder:
    return Folder(output, "reproduce.json", "reproduction")


@dataclass(frozen=True)
class Entry:
    """One task. The times leave out a job that was killed before it could write them."""

    finished: bool = False
    seconds: float = 0.0
    core_seconds: float = 0.0


@dataclass(frozen=True)
class Logbook:
    preset: str
    seed: int
    tasks: dict[str, Entry] = field(default_factory=dict)

    @classmethod
    def load(cls, output: Path) -> Self | None:
        fix = "remove it and name the same preset and seed again, which loses no samples"
        return folder_of(output).read(cls._parsed, fix)

    @classmethod
    def _parsed(cls, given: Any) -> Self:
        tasks = {
            name: Entry(bool(e["finished"]), float(e["seconds"]), float(e["core_seconds"]))
            for name, e in given["tasks"].items()
        }
        preset = PRESETS[PRESETS.index(given["preset"])]
        return cls(preset, values.whole("seed", given["seed"]), tasks)

    def save(self, output: Path) -> None:
        tasks = {
            name: {"finished": e.finished, "seconds": e.seconds, "core_seconds": e.core_seconds}
            for name, e in self.tasks.items()
        }
        folder_of(output).write({"preset": self.preset, "seed": self.seed, "tasks": tasks})

    def is_finished(self, name: str) -> bool:
        return self.tasks.get(name, Entry()).finished

    def add(self, name: str, finished: bool, seconds: float, ranks: int) -> None:
        old = self.tasks.get(name, Entry())
        self.tasks[name] = Entry(
            finished, old.seconds + seconds, old.core_seconds + seconds * ranks
        )


def logbook_for(output: Path, preset: str | None, seed: int | None) -> Logbook:
    """The folder's own logbook, or a new one. What is not given comes from it. Writes nothing."""
    if (stored := Logbook.load(output)) is None:
        is_ours = any((output / RUNS).glob("*")) and os.path.lexists(output / RESULTS)
        folder_of(output).require_free(*(() if is_ours else (REPORT, "data", "figures")))
        return Logbook(preset or "default", DEFAULT_SEED if seed is None else seed)
    given = {"preset": preset or stored.preset, "seed": stored.seed if seed is None else seed}
    check_resume(output, {"preset": stored.preset, "seed": stored.seed}, given)
    return stored


def open_logbook(settings: Settings) -> Logbook:
    """For the holder of the lease. A new reproduction takes its name at once."""
    logbook = logbook_for(settings.output, settings.preset, settings.seed)
    with writing(settings.output):
        (settings.output / RUNS).mkdir(exist_ok=True)
    logbook.save(settings.output)
    return logbook
