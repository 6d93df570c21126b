"""The run job: sample every chain of every point into one run file, on any number of ranks."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, replace

from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.summation import common_instruction_set, leading, serve
from hpcsubset.parallel.world import Communicator, abort_on_error, world
from hpcsubset.runs import plan
from hpcsubset.runs.cost import estimated_step
from hpcsubset.runs.plan import Note
from hpcsubset.runs.progress import Progress, WeightedProgress
from hpcsubset.runs.run_shift import Shift, Site
from hpcsubset.runs.running_chain import Tables, warmup_left
from hpcsubset.runs.schedule import schedule
from hpcsubset.runs.settings import RunSettings
from hpcsubset.storage.lease import leased
from hpcsubset.storage.runs.description import ChainKey, Description
from hpcsubset.storage.runs.drivers import choose_driver
from hpcsubset.storage.runs.journal import Journal
from hpcsubset.storage.runs.layout import GROWING, STATE, SUMS, Key
from hpcsubset.storage.runs.recovery import RunIndex, recover


@dataclass(frozen=True)
class Outcome:
    finished: bool
    reason: str  # for which the job stopped early, such as "SIGUSR1" or "the wall time"
    seed: int
    steps_done: int  # measured steps, over all chains
    steps: int
    seconds: float


def run_job(
    settings: RunSettings,
    progress: Progress | None = None,
    *,
    note: Note | None = None,
    communicator: Communicator | None = None,
    stop: Stop | None = None,
) -> Outcome:
    """Collective: work until finished or stopped. Rank 0 calls `progress` and `note`."""
    ranks, began = communicator or world(), time.monotonic()
    with ExitStack() as stack:
        own_stop = stack.enter_context(stopping(settings.wall_time))
        stack.enter_context(abort_on_error())
        isa = common_instruction_set(ranks, settings.isa)
        drivers = set(ranks.on_each(lambda: choose_driver(ranks)))
        ranks.on_root(lambda: plan.is_resumed(settings))  # refuse before leasing
        lease = stack.enter_context(leased(settings.output, ranks))
        site = Site(isa, "mpio" if drivers == {"mpio"} else "serial", lease, stop or own_stop)
        job = _Job(ranks, site, progress, note)
        job.open(settings)
        reason = job.work()
    run = job.ledger.description
    return Outcome(
        not reason,
        reason,
        run.seed,
        sum(min(job.ledger.steps_done(key), run.points[key[0]].steps) for key in run.chain_keys()),
        sum(point.steps * point.chains for point in run.points),
        ranks.broadcast(time.monotonic() - began),
    )


class _Job:
    """Its public methods are collective."""

    ledger: RunIndex

    def __init__(
        self, ranks: Communicator, site: Site, progress: Progress | None, note: Note | None
    ) -> None:
        self._ranks, self._site = ranks, site
        self._journal = Journal(ranks, site.lease, site.driver)
        self._progress = progress if ranks.rank == 0 else None
        self._note = note if note and ranks.rank == 0 else plan.say_nothing
        self._saved: Tables = {}  # on rank 0: the state and the sums of each chain that has begun

    def open(self, settings: RunSettings) -> None:
        job = self._ranks.broadcast(plan.this_job(self._ranks, self._site.isa))
        stored, run = self._ranks.on_root(lambda: self._settle(settings))
        with_job = replace(run, jobs=(*run.jobs, job))
        if stored is None:
            self.ledger = self._journal.create(settings.output.resolve(), with_job)
            return
        self.ledger = self._journal.tidy(stored)
        if stored.unfinished() or replace(stored, description=run).unfinished():
            if change := plan.change_of_arithmetic(run.jobs[-1], job):
                self._note(change)
            self.ledger = self._journal.append(replace(self.ledger, description=with_job), {})
        else:
            done = min(map(stored.steps_done, run.chain_keys()))
            self._note(f"{settings.output} is finished, with {done} steps: more --steps extend it")

    def _settle(self, settings: RunSettings) -> tuple[RunIndex | None, Description]:
        if not plan.is_resumed(settings):
            return None, plan.new_run(settings, self._note)
        stored, self._saved = recover(
            settings.output, lambda key: key.table not in GROWING, check_all=True
        )
        run = plan.resumed_run(stored.description, settings, self._note)
        for line in stored.damage:
            self._note(line)
        return stored, run

    def work(self) -> str:
        """Returns the reason for stopping early, or ""."""
        gauge, reason = WeightedProgress(self.ledger.description.points, self._progress), ""
        while self.ledger.unfinished():
            if reason:
                return reason
            reason = self._shift(gauge)
        gauge.start_from({})
        self._journal.close(self.ledger)
        return ""

    def _shift(self, gauge: WeightedProgress) -> str:
        left = self._steps_left() if self._ranks.rank == 0 else {}
        gauge.start_from(left)
        number, chains, saved = self._ranks.scatter(self._assignments(left))
        with self._ranks.split(number) as team, self._ranks.split(team.rank > 0) as leaders:

            def take_part() -> Shift | None:
                if team.rank > 0:
                    serve(team)
                    return None
                with leading(team) as leader:
                    shift = Shift(self._site, self.ledger, leader, leaders, gauge)
                    shift.work(chains, saved)
                return shift

            shifts: list[Shift | None] = []
            self._ranks.on_each(lambda: shifts.append(take_part()))
        shift = shifts[0]
        for tables in self._ranks.gather(shift.saved if shift else {}):
            self._saved |= tables
        self.ledger, reason = self._ranks.broadcast(
            (shift.ledger, shift.reason) if shift else (self.ledger, "")
        )
        return reason

    def _steps_left(self) -> dict[ChainKey, int]:
        """For each unfinished chain, with its warm-up."""
        left = {}
        for key in self.ledger.unfinished():
            point = self.ledger.description.points[key[0]]
            left[key] = warmup_left(point, key, self._saved) + point.steps
            left[key] -= self.ledger.steps_done(key)
        return left

    def _assignments(
        self, left: dict[ChainKey, int]
    ) -> list[tuple[int, dict[ChainKey, int], Tables]]:
        """For each rank its team and, for a leader, the chains with their steps left and states."""
        costs = list(map(estimated_step, self.ledger.description.points))
        work = {key: costs[key[0]].times(steps) for key, steps in left.items()}
        assignments: list[tuple[int, dict[ChainKey, int], Tables]] = []
        for number, team in enumerate(schedule(work, self._ranks.size) if work else ()):
            keys = (Key(*chain, table) for chain in team.chains for table in (STATE, SUMS))
            saved = {key: self._saved[key] for key in keys if key in self._saved}
            assignments.append((number, {chain: left[chain] for chain in team.chains}, saved))
            assignments += [(number, {}, {})] * (team.ranks - 1)
        return assignments
