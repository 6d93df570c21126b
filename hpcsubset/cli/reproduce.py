"""Measure the table and figures of arXiv:1508.03522 again, into a folder with data and a report.

The same command continues a folder that was stopped, or adds further parts to it.
"""

import re
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hpcsubset.cli.flags import add_json_flag, typed
from hpcsubset.cli.output import STOPPED, note, print_json, span, table
from hpcsubset.cli.progress import Show, progress_meter
from hpcsubset.errors import InputError
from hpcsubset.inputs import keys, values
from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.world import world
from hpcsubset.reproduce import folder, plan
from hpcsubset.reproduce.job import Cost, forecast, reproduce
from hpcsubset.reproduce.settings import Settings
from hpcsubset.reproduce.tasks import Task


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        type=typed(values.path, "output"),
        default=Path("reproduction"),
        help="the folder (default: reproduction)",
    )
    parser.add_argument(
        "--preset",
        type=typed(lambda name, text: values.word(name, text, plan.PRESETS), "preset"),
        help="quick (a test of under a minute), default (under 20 minutes on two cores) or paper "
        "(its statistics; hours)",
    )
    parser.add_argument(
        "--part",
        type=typed(_parts, "part"),
        action="extend",
        help=f"one or more of {', '.join(plan.PARTS)}, or their numbers (default: all)",
    )
    parser.add_argument(
        "--seed",
        type=typed(values.whole, "seed"),
        help=f"of the random numbers (default {folder.DEFAULT_SEED})",
    )
    for name in ("wall_time", "checkpoint_every", "isa"):
        key = keys.KEYS[name]
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=typed(key.read, name), help=key.meaning
        )
    parser.set_defaults(checkpoint_every=Settings.checkpoint_every)
    parser.add_argument("--resume", action="store_true", help="is implied, and may be left out")
    parser.add_argument("--dry-run", action="store_true", help="print the cost, and write nothing")
    add_json_flag(parser)


def execute(arguments: Namespace) -> int:
    output: Path = arguments.output
    logbook = world().on_root(lambda: folder.settle(output, arguments.preset, arguments.seed))
    settings = Settings(
        output, logbook.preset, logbook.seed, arguments.checkpoint_every, arguments.isa
    )
    parts = [part for part in plan.PARTS if part in (arguments.part or plan.PARTS)]
    with stopping(arguments.wall_time) as stop:
        if arguments.dry_run:
            return _print_cost(forecast(settings, logbook, parts, stop), as_json=arguments.json)
        if settings.preset == "paper":
            note("timing a few steps of every point, to tell the cost")
            if costs := forecast(settings, logbook, parts, stop):
                note(f"the work that is left:\n{_cost_table(costs)}")
        return _reproduce(settings, parts, stop, as_json=arguments.json)


def _parts(name: str, text: object) -> list[str]:
    numbered = {str(number): part for number, part in enumerate(plan.PARTS, 1)}
    words = [word for word in re.split(r"\s*,\s*", values.text(text)) if word]
    if not words:
        raise InputError(f"{name} is empty: use one of {', '.join(plan.PARTS)}")
    parts = [numbered.get(word) or values.word(name, word, [*plan.PARTS, "all"]) for word in words]
    return list(plan.PARTS) if "all" in parts else parts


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
    world().barrier()  # srun kills rank 0 as soon as another has exited 75
    return STOPPED if outcome.reason else 0


@contextmanager
def _watch(task: Task) -> Iterator[Show]:
    note(f"{task.name}: {task.amount} {task.unit}s")
    with progress_meter(task.unit) as show:
        yield show


def _print_cost(costs: Sequence[Cost], *, as_json: bool) -> int:
    if not costs:
        note("stopped before the cost was known")
        return STOPPED
    if as_json:
        print_json({"ranks": world().size, "parts": [cost._asdict() for cost in costs]})
    else:
        print(_cost_table(costs))
    return 0


def _cost_table(costs: Sequence[Cost]) -> str:
    ranks = world().size
    total = Cost("total", *(sum(column) for column in list(zip(*costs, strict=True))[1:]))
    lines = [
        (cost.part, cost.samples, span(cost.core_seconds), span(cost.seconds))
        for cost in (*costs, total)
    ]
    return table(
        [("part", "samples", "on one core", f"on {ranks} rank{'s' * (ranks > 1)}"), *lines]
    )
