"""The run job: sample every chain of every point into one run file, on any number of ranks."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, replace

from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.teams import Progress, Teamwork
from hpcsubset.parallel.world import Communicator, abort_on_error, world
from hpcsubset.runs import plan
from hpcsubset.runs.pilot import choose_subsets
from hpcsubset.runs.plan import Note
from hpcsubset.runs.progress import ShowTargets, WorkLeft
from hpcsubset.runs.running_chain import RunningChain, Unsaved
from hpcsubset.runs.settings import RunSettings
from hpcsubset.runs.targets import TargetReport, reports
from hpcsubset.storage.lease import Lease, leased
from hpcsubset.storage.runs.description import Description
from hpcsubset.storage.runs.journal import CheckpointWriter
from hpcsubset.storage.runs.layout import GROWING, Tables
from hpcsubset.storage.runs.recovery import RunIndex, recover
from hpcsubset.storage.runs.status import Status


@dataclass(frozen=True)
class Outcome:
    """How a run ended.

    Attributes:
        finished: Whether nothing is left to do. With target errors, also look at `targets`.
        reason: Why the job stopped early, such as "SIGUSR1" or "the wall time", or "".
        seed: That of the run, also if it was drawn.
        steps_done: The measured steps of all chains together.
        steps: Those that are planned or, with target errors, expected.
        seconds: The wall time of this job.
        targets: A `TargetReport` for each target error of each point.
    """

    finished: bool
    reason: str
    seed: int
    steps_done: int
    steps: int
    seconds: float
    targets: tuple[TargetReport, ...] = ()


def run_job(
    settings: RunSettings,
    progress: Progress | None = None,
    *,
    note: Note | None = None,
    announce: Note | None = None,
    communicator: Communicator | None = None,
    stop: Stop | None = None,
    show_targets: ShowTargets | None = None,
) -> Outcome:
    """Collective: work until finished or stopped. Rank 0 calls the functions.

    `note` hears what may be a surprise, and `announce` the subsets that `auto` chooses.
    """
    ranks, began = communicator or world(), time.monotonic()
    if ranks.rank > 0:
        progress = note = announce = None
    with ExitStack() as stack:
        own_stop = stack.enter_context(stopping(settings.wall_time))
        stop = stop or own_stop
        stack.enter_context(abort_on_error())
        isa = common_instruction_set(ranks, settings.isa)
        ranks.on_root(lambda: plan.is_resumed(settings))  # refuse before leasing
        lease = stack.enter_context(leased(settings.output, ranks))
        chosen = choose_subsets(settings, ranks, isa, stop, announce or plan.say_nothing)
        if chosen is None:
            seed, seconds = ranks.broadcast((plan.seed_of(settings), time.monotonic() - began))
            return Outcome(False, stop.agreed(ranks), seed, 0, 0, seconds)
        writer, states = _open_run(chosen, ranks, lease, isa, note or plan.say_nothing)
        work = WorkLeft(writer.index, states, ranks, progress, show_targets)
        teamwork = Teamwork(ranks, stop, writer.index.description.checkpoint_every)
        reason = _main_loop(teamwork, writer, work, isa)
    index, run = writer.index, writer.index.description
    ends = [index.expected_steps(number) for number in range(len(run.points))]
    return Outcome(
        not reason,
        reason,
        run.seed,
        sum(min(index.steps_done(key), ends[key[0]]) for key in run.chain_keys()),
        sum(ends[key[0]] for key in run.chain_keys()),
        ranks.broadcast(time.monotonic() - began),
        tuple(reports(index)),
    )


def _main_loop(teamwork: Teamwork, writer: CheckpointWriter, work: WorkLeft, isa: str) -> str:
    """Collective. Returns the reason for stopping early, or ""."""
    while writer.index.unfinished():
        if teamwork.reason:
            return teamwork.reason
        if writer.index.points_to_test():
            writer.append({}, work.after_tests(writer.index))
            teamwork.check_stop()
            continue
        teams, unsaved = work.share_out(writer.index), Unsaved()
        with teamwork.until_checkpoint(teams, work.show_progress) as team:
            for task in team.tasks:
                with RunningChain(writer.index.description, task, isa, team, unsaved) as chain:
                    while chain.steps_left():
                        chain.record(chain.step())
                        team.pause()  # leaves the team's block for a checkpoint or a stop
        writer.append(unsaved.tables(), work.after_work(writer.index, unsaved.states, team.done))
        writer.compact_if_cheap(is_last=bool(teamwork.reason))
        work.count(writer.index)
    writer.close()
    return ""


def _open_run(
    settings: RunSettings, ranks: Communicator, lease: Lease, isa: str, note: Note
) -> tuple[CheckpointWriter, Tables]:
    """The writer of a new or resumed run and, on rank 0, the state of each chain that has begun."""
    states: Tables = {}

    def read() -> tuple[RunIndex | None, Description]:
        if not plan.is_resumed(settings):
            return None, plan.new_run(settings, note)
        stored, tables = recover(
            settings.output, lambda key: key.table not in GROWING, check_all=True
        )
        states.update(tables)
        run = plan.resumed_run(stored.description, settings, note)
        for line in stored.damage:
            note(line)
        return stored, run

    writer = CheckpointWriter(ranks, lease)
    job = ranks.broadcast(plan.this_job(ranks, isa))
    stored, run = ranks.on_root(read)
    with_job = replace(run, jobs=(*run.jobs, job))
    if stored is None:
        writer.create(settings.output.resolve(), with_job)
        return writer, states
    writer.resume(stored)
    # Fewer steps than a finished run has leave it as it is.
    targets = [[point.targets for point in each.points] for each in (stored.description, run)]
    if (
        stored.unfinished()
        or replace(stored, description=run).unfinished()
        or targets[0] != targets[1]
    ):
        if change := plan.change_of_arithmetic(run.jobs[-1], job):
            note(change)
        writer.append({}, Status(tests=stored.status.tests), with_job)
    else:
        done = min(map(stored.steps_done, run.chain_keys()))
        more = "a smaller --target-error extends" if any(targets[1]) else "more --steps extend"
        note(f"{settings.output} is finished, with {done} steps: {more} it")
    return writer, states
