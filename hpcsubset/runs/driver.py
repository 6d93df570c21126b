"""The run job: sample every chain of every point into one run file, on any number of ranks."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.errors import InputError, SharedError
from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.teams import Progress, Teamwork
from hpcsubset.parallel.world import Communicator, abort_on_error, world
from hpcsubset.runs import plan
from hpcsubset.runs.opening import open_job
from hpcsubset.runs.plan import Note
from hpcsubset.runs.progress import Listeners, RunProgress, ShowTargets
from hpcsubset.runs.running_chain import RunningChain, Unsaved
from hpcsubset.runs.schedule import Backlog
from hpcsubset.runs.settings import RunSettings
from hpcsubset.runs.stopping_rule import next_tests
from hpcsubset.runs.targets import TargetReport, reports
from hpcsubset.storage.lease import leased
from hpcsubset.storage.runs.journal import CheckpointWriter
from hpcsubset.storage.runs.layout import Tables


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
        targets: A `TargetReport` for each observable with a target, at each point.
        output: The run file.
    """

    finished: bool
    reason: str
    seed: int
    steps_done: int
    steps: int
    seconds: float
    targets: tuple[TargetReport, ...] = ()
    output: Path = field(default=Path("run.h5"), compare=False)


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
        progress = note = announce = show_targets = None
    with ExitStack() as stack:
        own_stop = stack.enter_context(stopping(settings.wall_time))
        stop = stop or own_stop
        stack.enter_context(abort_on_error())
        isa = common_instruction_set(ranks, settings.isa)
        ranks.on_root(lambda: plan.refuse_early(settings))
        lease = stack.enter_context(leased(settings.output, ranks))
        note, announce = note or plan.say_nothing, announce or plan.say_nothing
        writer, states, reason = open_job(settings, ranks, lease, isa, stop, note, announce)
        if not reason:
            teamwork = Teamwork(ranks, stop, writer.index.description.checkpoint_every)
            listeners = Listeners(progress, show_targets, note)
            try:
                reason = _Job(teamwork, writer, states, isa, listeners).main_loop()
            except InputError as error:  # which would say that no file has changed
                raise SharedError(f"{error}. The last checkpoint is intact") from None
    standings = writer.index.standings()
    return Outcome(
        not reason,
        reason,
        writer.index.description.seed,
        sum(min(steps, each.expected_steps) for each in standings for steps in each.lengths),
        sum(each.expected_steps * len(each.lengths) for each in standings),
        ranks.broadcast(time.monotonic() - began),
        tuple(reports(writer.index)),
        settings.output,
    )


class _Job:
    """Every method is collective. Only rank 0's backlog and progress are kept up to date."""

    def __init__(
        self,
        teamwork: Teamwork,
        writer: CheckpointWriter,
        states: Tables,
        isa: str,
        listeners: Listeners,
    ) -> None:
        self._teamwork, self._ranks, self._writer, self._isa = teamwork, teamwork.ranks, writer, isa
        if self._ranks.rank == 0 and any(each.targets for each in writer.index.description.points):
            load_pyerrors()  # now, since its second or two would distort the pace
        self._backlog = Backlog(writer.index, states)
        self._progress = RunProgress(writer.index, self._backlog, listeners)

    def main_loop(self) -> str:
        """Returns the reason for stopping early, or ""."""
        while self._writer.index.unfinished():
            if self._teamwork.reason:
                return self._teamwork.reason
            if any(each.awaits_test for each in self._writer.index.standings()):
                self._test()
            else:
                self._sample()
        self._writer.close()
        return ""

    def _test(self) -> None:
        index, progress = self._writer.index, self._progress
        status = self._ranks.on_root(lambda: progress.after_tests(index, next_tests(index)))
        self._writer.append({}, status)
        self._teamwork.check_stop()

    def _sample(self) -> None:
        """Until the next checkpoint, and write it."""
        index, ranks, unsaved = self._writer.index, self._ranks, Unsaved()
        teams = self._backlog.teams(index, ranks.size) if ranks.rank == 0 else []
        with self._teamwork.until_checkpoint(teams, self._progress.show) as team:
            for task in team.tasks:
                with RunningChain(index.description, task, self._isa, team, unsaved) as chain:
                    while chain.steps_left():
                        chain.record(chain.step())
                        team.pause()  # leaves the team's block for a checkpoint or a stop
        for states in ranks.gather(unsaved.states):
            self._backlog.states |= states
        status = self._progress.after_work(index, sum(ranks.gather(team.done)))
        self._writer.append(unsaved.tables(), ranks.broadcast(status))
        self._writer.compact_if_cheap(is_last=bool(self._teamwork.reason))
        if ranks.rank == 0:
            self._progress.count(self._writer.index)
