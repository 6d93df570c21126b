"""Sample subsets by Monte Carlo, into a run file.

Each flag is also a key of the input file, and wins over it. A list (0.1,0.2) or a range (0:0.5:0.1)
for mu, mass or beta, or a list of lattices, makes a scan.
"""

import os
import signal
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Mapping
from typing import Any

from hpcsubset.cli import run_reports
from hpcsubset.cli.output import STOPPED, note
from hpcsubset.cli.progress import progress_meter
from hpcsubset.inputs import keys, values
from hpcsubset.parallel import signals
from hpcsubset.parallel.world import world
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.dry_run import dry_run
from hpcsubset.runs.request import make_settings, scan_size

_GROUPS = {
    "physics": keys.PHYSICS,
    "engine": keys.ENGINE,
    "sampling": keys.SAMPLING,
    "job": keys.JOB,
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s [INPUT.toml] [flags]"
    parser.add_argument("input", nargs="?", metavar="INPUT.toml", help="a file of the keys below")
    for title, table in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name, key in table.items():
            action = BooleanOptionalAction if key.read is values.switch else "store"
            group.add_argument(f"--{name.replace('_', '-')}", action=action, help=key.meaning)


def execute(arguments: Namespace) -> int:
    flags = {name: getattr(arguments, name) for name in keys.KEYS}
    given = world().on_root(lambda: keys.read_with_file(arguments.input, flags))
    settings = world().on_root(lambda: make_settings(given))
    as_json, quiet = given.get("json", False), given.get("quiet", False)
    if given.get("dry_run"):
        for number in signals.STOP_SIGNALS:  # there is nothing to save first
            signal.signal(number, signal.SIG_DFL)
        run_reports.print_forecast(dry_run(settings), as_json=as_json)
        return 0
    _note_short_array(given)
    with progress_meter(quiet=quiet) as show:
        outcome = run_job(settings, show, note=note)
    if not outcome.finished:
        run_reports.note_stop(settings, outcome)
    if as_json or not quiet:
        # The others wait here, since srun kills rank 0 as soon as one of them has exited 75.
        world().on_root(lambda: run_reports.print_summary(settings, outcome, as_json=as_json))
    return 0 if outcome.finished else STOPPED


def _note_short_array(given: Mapping[str, Any]) -> None:
    last_task, last_point = os.environ.get("SLURM_ARRAY_TASK_MAX", ""), scan_size(given) - 1
    if "point" in given and last_task.isdecimal() and int(last_task) < last_point:
        note(
            f"this job array ends at point {last_task} of the scan: "
            f"the rest needs sbatch --array={int(last_task) + 1}-{last_point}"
        )
