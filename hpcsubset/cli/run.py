"""Sample subsets by Monte Carlo, into a run file.

Each flag is also a key of the input file, and wins over it. A list (0.1,0.2) or a range (0:0.5:0.1)
for mu, mass or beta, or a list of lattices, makes a scan.
"""

import os
import sys
from functools import partial

from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.results import analyze_points
from hpcsubset.cli import dry_run as forecasts
from hpcsubset.cli import targets
from hpcsubset.cli.output import STOPPED
from hpcsubset.display import tables
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given, read_with_file
from hpcsubset.parallel.stop import release_signals
from hpcsubset.parallel.world import world
from hpcsubset.progress import note, progress_meter
from hpcsubset.runs.driver import Outcome, run_job
from hpcsubset.runs.dry_run import dry_run
from hpcsubset.runs.plan import advice, counted
from hpcsubset.runs.settings import RunSettings, make_settings, scan_size
from hpcsubset.storage.runs.run_file import read_run
from hpcsubset.text import print_json, span

# Past these, one rank would keep all the others waiting for the analysis.
_MOST_STEPS_ANALYSED = 10**6
_MOST_POINTS_ANALYSED = 50


def execute(flags: Given) -> int:
    given = world().on_root(lambda: read_with_file("run", flags.get("input_file"), flags))
    settings = world().on_root(lambda: make_settings(given))
    as_json, quiet = given.get("json", False), given.get("quiet", False)
    if text := world().on_root(lambda: advice(settings)):
        note(text)
    if given.get("dry_run"):
        release_signals()  # there is nothing to save first
        unnamed = "output" not in given and not settings.resume
        forecasts.show(dry_run(settings, ignore_output=unnamed), is_json=as_json)
        return 0
    _note_short_array(given)
    with progress_meter(quiet=quiet) as show:
        show_targets = partial(targets.show, show)
        announce = None if quiet else note
        outcome = run_job(settings, show, note=note, announce=announce, show_targets=show_targets)
    if (as_json or not quiet) and world().rank == 0:
        _print_summary(settings, outcome, as_json=as_json)
    targets.note_missed(outcome.targets, is_finished=outcome.finished, quiet=quiet)
    if not outcome.finished:
        _note_stop(settings, outcome)
    return 0 if outcome.finished else STOPPED


def _note_short_array(given: Given) -> None:
    last_task, last_point = os.environ.get("SLURM_ARRAY_TASK_MAX", ""), scan_size(given) - 1
    if "point" in given and last_task.isdecimal() and int(last_task) < last_point:
        note(
            f"this job array ends at point {last_task} of the scan: "
            f"the rest needs sbatch --array={int(last_task) + 1}-{last_point}"
        )


def _note_stop(settings: RunSettings, outcome: Outcome) -> None:
    note(
        f"stopped by {outcome.reason} at {outcome.steps_done} of {outcome.steps} measured steps; "
        f"to continue: hpcsubset run --output {values.shell_word(settings.output)} --resume"
    )


def _print_summary(settings: RunSettings, outcome: Outcome, *, as_json: bool) -> None:
    """On rank 0. A job that was told to stop has no time for an analysis."""
    small = outcome.steps <= _MOST_STEPS_ANALYSED and len(settings.points) <= _MOST_POINTS_ANALYSED
    points: list[PointAnalysis] = []
    if outcome.finished and small:
        try:
            points = analyze_points(read_run(settings.output).points)
        except Exception as error:  # whatever the cause, the run itself is finished and saved
            note(f"warning: the run is finished, but its summary failed: {error!r}")
    if as_json:
        print_json(
            {
                "output": str(settings.output),
                "finished": outcome.finished,
                "seed": outcome.seed,
                "steps": outcome.steps_done,
                "ranks": world().size,
                "seconds": outcome.seconds,
                "targets": [each.summary() for each in outcome.targets],
                "points": [point.summary() for point in points] or None,
            }
        )
    elif outcome.finished:
        name = values.shell_word(settings.output)
        print(tables.table(points) if points else f"For the results: hpcsubset analyze {name}")
        print(
            f"\nFinished {name}: {outcome.steps_done} steps, seed {outcome.seed}. "
            f"This job took {span(outcome.seconds)} on {counted(world().size, 'rank')}."
        )
        if reached := sum(each.reached for each in outcome.targets):
            print(f"Target errors reached: {reached} of {len(outcome.targets)}.")
    sys.stdout.flush()
