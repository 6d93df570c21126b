"""Measure the table and figures of arXiv:1508.03522 again, into a folder with data and a report.

The same command continues a folder that was stopped, or adds further parts to it.
"""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpcsubset.cli.output import STOPPED
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given
from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.teams import Progress
from hpcsubset.parallel.world import world
from hpcsubset.progress import note, progress_meter
from hpcsubset.reproduce import folder, plan
from hpcsubset.reproduce.job import PartCost, forecast, reproduce
from hpcsubset.reproduce.tasks import Settings, Task
from hpcsubset.text import print_json, span, table


def execute(given: Given) -> int:
    output, parts = given.get("output", Path("reproduction")), _parts(given.get("part", ["all"]))
    preset = values.word("preset", given["preset"], plan.PRESETS) if "preset" in given else None
    logbook = world().on_root(lambda: folder.logbook_for(output, preset, given.get("seed")))
    job = {name: given[name] for name in ("checkpoint_every", "isa") if name in given}
    settings, as_json = Settings(output, logbook.preset, logbook.seed, **job), "json" in given
    with stopping(given.get("wall_time")) as stop:
        if given.get("dry_run"):
            return _print_cost(forecast(settings, logbook, parts, stop), as_json=as_json)
        if settings.preset == "paper":
            note("timing a few steps of every point, to estimate the cost")
            if costs := forecast(settings, logbook, parts, stop):
                note(f"the work that is left:\n{_cost_table(costs)}")
        return _reproduce(settings, parts, stop, as_json=as_json)


def _parts(words: list[str]) -> list[str]:
    known = {str(number): part for number, part in enumerate(plan.PARTS, 1)}
    named = {known.get(word) or values.word("part", word, [*plan.PARTS, "all"]) for word in words}
    return [part for part in plan.PARTS if named & {part, "all"}]


def _reproduce(settings: Settings, parts: Sequence[str], stop: Stop, *, as_json: bool) -> int:
    outcome = reproduce(settings, parts, stop, _watch, note)
    if outcome.reason:
        note(f"stopped by {outcome.reason}: the same command continues {settings.output}")
    if as_json:
        print_json({"finished": not outcome.reason, **outcome.results})
    elif not outcome.reason:
        for title, verdict in outcome.results["verdicts"].items():
            print(title, textwrap.indent(textwrap.fill(verdict, 96), "  "), sep="\n")
        print(f"\nThe report is {settings.output / folder.REPORT}")
    return STOPPED if outcome.reason else 0


@contextmanager
def _watch(task: Task) -> Iterator[Progress]:
    note(f"{task.name}: {task.amount} {task.unit}s")
    with progress_meter(task.unit) as show:
        yield show


def _print_cost(costs: Sequence[PartCost], *, as_json: bool) -> int:
    if not costs:
        note("stopped before the cost was known")
        return STOPPED
    if as_json:
        print_json({"ranks": world().size, "parts": [cost._asdict() for cost in costs]})
    else:
        print(_cost_table(costs))
    return 0


def _cost_table(costs: Sequence[PartCost]) -> str:
    ranks = world().size
    total = PartCost("total", *(sum(column) for column in list(zip(*costs, strict=True))[1:]))
    lines = [
        (cost.part, cost.samples, span(cost.core_seconds), span(cost.seconds))
        for cost in (*costs, total)
    ]
    launched = f"on {ranks} ranks" if ranks > 1 else "on 1 rank"
    return table([("part", "samples", "on one core", launched), *lines])
