"""A reproduction on all ranks: the tasks of its parts one after another, and then the report."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from hpcsubset.analysis.libraries import load_with_matplotlib
from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.teams import Progress
from hpcsubset.parallel.world import world
from hpcsubset.reproduce import folder, plan
from hpcsubset.reproduce.folder import Logbook
from hpcsubset.reproduce.tasks import Settings, Task
from hpcsubset.runs.driver import Outcome
from hpcsubset.runs.plan import Note
from hpcsubset.search.result import SearchResult

Watch = Callable[[Task], AbstractContextManager[Progress]]
"""Gives the function to which a task reports its progress, for as long as it runs."""


@dataclass(frozen=True)
class Reproduction:
    reason: str = ""  # for which it stopped early
    results: dict[str, Any] = field(default_factory=dict)  # as in data/results.json


class PartCost(NamedTuple):
    """The times are those of the work that is left."""

    part: str
    samples: int
    core_seconds: float
    seconds: float  # on the ranks of this launch


def forecast(
    settings: Settings, logbook: Logbook, parts: Sequence[str], stop: Stop
) -> list[PartCost]:
    """Collective: times a few steps of every point, and writes nothing. Empty if it must stop."""
    costs = []
    for part in parts:
        if stop.agreed(world()):
            return []
        tasks = plan.tasks(part, settings.preset)
        left = [task.forecast(settings) for task in tasks if not logbook.is_finished(task.name)]
        core_seconds = sum(each.core_seconds for each in left)
        seconds = sum(each.launched_seconds for each in left)
        costs.append(PartCost(part, sum(task.amount for task in tasks), core_seconds, seconds))
    return costs


def reproduce(
    settings: Settings, parts: Sequence[str], stop: Stop, watch: Watch, note: Note
) -> Reproduction:
    """Collective. Continues what the folder holds, and reports on all its finished parts."""
    ranks, output = world(), settings.output
    common_instruction_set(ranks, settings.isa)
    check = partial(folder.logbook_for, output, settings.preset, settings.seed)
    with folder.folder_of(output).claimed(ranks, check):
        logbook = ranks.on_root(lambda: folder.open_logbook(settings))
        tasks = {part: plan.tasks(part, settings.preset) for part in plan.PARTS}
        covered = [
            part
            for part in tasks
            if part in parts or all(logbook.is_finished(task.name) for task in tasks[part])
        ]
        searches = {}
        for task in (task for part in covered for task in tasks[part]):
            outcome = _perform(task, settings, logbook, stop, watch, note)
            if reason := outcome.reason or stop.agreed(ranks):
                return Reproduction(reason)
            if isinstance(outcome, SearchResult):
                searches[task.name] = outcome
        note("analysing and drawing")
        report = load_with_matplotlib("hpcsubset.reproduce.report.writer")
        return Reproduction(results=report.write(output, logbook, covered, searches))


def _perform(
    task: Task, settings: Settings, logbook: Logbook, stop: Stop, watch: Watch, note: Note
) -> Outcome | SearchResult:
    """A finished task returns at once, unless its files have been removed or damaged since."""
    if logbook.is_finished(task.name):
        return task.perform(settings, stop, lambda done, total: None, None)
    ranks, began = world(), time.monotonic()
    with watch(task) as progress:
        outcome = task.perform(settings, stop, progress, note)
    logbook.add(task.name, outcome.finished, ranks.broadcast(time.monotonic() - began), ranks.size)
    ranks.on_root(lambda: logbook.save(settings.output))
    return outcome
