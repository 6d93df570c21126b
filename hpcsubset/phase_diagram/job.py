"""The transition job: plan a round, run it, and again, until every scan has ended."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.display.tables import Results
from hpcsubset.inputs.options import Given
from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.teams import Progress
from hpcsubset.parallel.world import Communicator, abort_on_error, world
from hpcsubset.phase_diagram.logbook import DEFAULT_OUTPUT, Logbook, folder_of, settings_for
from hpcsubset.phase_diagram.rounds import Planner, Round
from hpcsubset.phase_diagram.settings import RUN_FILE, Settings
from hpcsubset.phase_diagram.wishes import point_of
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.plan import Note, say_nothing
from hpcsubset.runs.targets import TargetReport
from hpcsubset.storage.runs.run_file import read_run

_MOST_STEPS_AT_A_STOP = 10**6  # that are analysed before the job must be gone


@dataclass(frozen=True)
class TransitionOutcome:
    """How a search for the transition line ended. It prints as the table of the command.

    Attributes:
        finished: Whether nothing is left to do. A scan may have ended without a peak, so also look
            at `targets`.
        reason: Why the job stopped early, such as "SIGUSR1" or "the wall time", or "".
        seed: That of the runs, also if it was drawn.
        seconds: The wall time of this job.
        transitions: A `Transition` for each lattice, mass and mu. A job that must stop leaves
            it empty if there are over a million steps to analyse.
        targets: A `TargetReport` for each lattice, mass and mu, with the cost of what is missing.
        output: The folder of the runs.
    """

    finished: bool
    reason: str
    seed: int
    seconds: float
    transitions: list[Transition]
    targets: tuple[TargetReport, ...]
    output: Path

    def __repr__(self) -> str:
        return repr(Results(self.transitions)) if self.transitions else ""

    def _repr_html_(self) -> str:
        return Results(self.transitions)._repr_html_()


def transition_job(
    given: Given,
    progress: Progress | None = None,
    *,
    note: Note = say_nothing,
    show_plan: Callable[[Logbook], None] | None = None,
    communicator: Communicator | None = None,
    stop: Stop | None = None,
) -> TransitionOutcome:
    """Collective: work until finished or stopped. Rank 0 calls the functions."""
    ranks, began = communicator or world(), time.monotonic()
    with ExitStack() as stack:
        stop = stop or stack.enter_context(stopping(given.get("wall_time")))
        stack.enter_context(abort_on_error())
        common_instruction_set(ranks, given.get("isa"))
        output = given.get("output", DEFAULT_OUTPUT)
        lease = stack.enter_context(folder_of(output).claimed(ranks, lambda: settings_for(given)))
        settings, earlier = ranks.on_root(lambda: settings_for(given))
        planner, reason = Planner(settings, ranks.size), ""

        def plan(earlier: Logbook | None) -> Round:
            found = _next_round(settings, planner, earlier, ranks.size)
            lease.check()
            found.logbook.save(output)
            if show_plan:
                show_plan(found.logbook)
            return found

        while not reason:
            planned = ranks.on_root(partial(plan, earlier))
            if planned.logbook.finished:
                break
            runs = settings.of_round(planned.points)
            show = progress and _in_steps(progress, planner, planned)
            ran = run_job(runs, show, note=note, communicator=ranks, stop=stop)
            reason, earlier = ran.reason or stop.agreed(ranks), planned.logbook
        results = ranks.on_root(partial(_results, settings, planner, planned.logbook))
    seconds = ranks.broadcast(time.monotonic() - began)
    return TransitionOutcome(not reason, reason, settings.given["seed"], seconds, *results, output)


def _next_round(settings: Settings, planner: Planner, earlier: Logbook | None, ranks: int) -> Round:
    """An unfinished round goes on, unless it was planned for another request or other ranks."""
    if (path := settings.output / RUN_FILE).exists():
        run = read_run(path)
        planner.take(run.points)
        is_same = earlier and (earlier.request, earlier.ranks) == (settings.stored(), ranks)
        if earlier and is_same and not run.finished and not earlier.finished:
            return Round(tuple(map(point_of, run.points)), earlier)
    return planner.next_round(earlier)


def _results(
    settings: Settings, planner: Planner, logbook: Logbook
) -> tuple[list[Transition], tuple[TargetReport, ...]]:
    if not logbook.finished and sum(each.steps for each in logbook.reports) > _MOST_STEPS_AT_A_STOP:
        return [], tuple(logbook.reports)
    planner.take(read_run(settings.output / RUN_FILE).points)
    reports = [planner.report(number, need) for number, need in enumerate(planner.needs(logbook))]
    transitions = []
    for scan, report in zip(planner.scans, reports, strict=True):
        found = scan.search.transition()
        missing = f"{'the target error is not reached: ' * report.trusted}{report.remark}"
        transitions.append(
            replace(found, warnings=found.warnings + (missing,) * (not report.reached))
        )
    return transitions, tuple(reports)


def _in_steps(progress: Progress, planner: Planner, planned: Round) -> Progress:
    """For one round. That weights its steps by their cost, in a unit that the next one changes."""
    before = sum(scan.steps for scan in planner.scans)
    after = sum(point.chains * point.steps for point in planned.points)
    expected, work = max(planned.logbook.expected_steps, after), None

    def show(done: float, total: int) -> None:
        nonlocal work
        work = work or total - done
        left = (after - before) * (total - done) / (work or 1)
        progress(after - left, expected)

    return show
