"""A shift: the time for which the ranks keep their teams.

Each team's leader works through its chains, and the leaders meet to write a checkpoint. The shift
ends at one, when the job must stop or a team has run out of work.
"""

import time
from dataclasses import dataclass, field

from hpcsubset.parallel.bell import Bell
from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.summation import Leader
from hpcsubset.parallel.world import Communicator, SharedError, abort_on_error
from hpcsubset.runs.progress import WeightedProgress
from hpcsubset.runs.running_chain import RunningChain, Tables
from hpcsubset.storage.lease import Lease
from hpcsubset.storage.runs.description import ChainKey
from hpcsubset.storage.runs.journal import Journal, fold_seconds
from hpcsubset.storage.runs.layout import GROWING
from hpcsubset.storage.runs.recovery import RunIndex

MAX_UNSAVED_BYTES = 2**23  # on one leader: more brings a checkpoint forward

_TICK = 0.25  # seconds between two looks at the signals and the bell
_NAP = 0.01
_PATIENCE = 10  # a shift lasts at least as long as so many checkpoints
_FOLD_SHARE = 0.002  # of rank 0's CPU time that may go into keeping the run file itself up to date
_FREE_FOLD = 0.02  # seconds that a fold may always take
_FOLD_AT_A_STOP = 2.0


@dataclass
class Site:
    """What stays from one shift to the next."""

    isa: str
    driver: str
    lease: Lease
    stop: Stop
    last_fold: float = field(default_factory=time.thread_time)
    checkpoint_seconds: float = 0.01


class _ShiftOver(Exception):
    pass


class Shift:
    """One leader's side."""

    def __init__(
        self,
        site: Site,
        ledger: RunIndex,
        leader: Leader,
        leaders: Communicator,
        gauge: WeightedProgress,
    ) -> None:
        self.ledger = ledger
        self.reason = ""  # for which the job must stop
        self.saved: Tables = {}  # the latest states and sums of the chains that were touched
        self._site, self._leader, self._leaders, self._gauge = site, leader, leaders, gauge
        self._journal = Journal(leaders, site.lease, site.driver)
        self._bell = Bell(leaders)
        self._chain: RunningChain | None = None
        self._unsaved: Tables = {}  # of finished chains
        self._unsaved_bytes = 0
        self._steps_taken_on = 0.0
        self._began = self._last_checkpoint = self._next_tick = time.monotonic()

    def work(self, steps_left: dict[ChainKey, int], saved: Tables) -> None:
        """Collective over the leaders. Returns after the checkpoint that ends the shift."""
        run = self.ledger.description
        try:
            with abort_on_error(shared=(_ShiftOver, SharedError)):
                for key, steps in steps_left.items():
                    chain = RunningChain(run, key, self._site.isa, saved, self._leader, self._pause)
                    self._chain = chain
                    self._steps_taken_on += self._gauge.weigh(key, steps)
                    chain.finish()
                    self._unsaved_bytes += chain.unsaved_bytes
                    self._unsaved |= chain.take_unsaved()
                self._chain = None
                while True:
                    self._look_up()
                    time.sleep(_NAP)
        except _ShiftOver:
            return

    def _pause(self) -> None:
        if time.monotonic() >= self._next_tick or self._is_full():
            self._look_up()

    def _is_full(self) -> bool:
        running = self._chain.unsaved_bytes if self._chain else 0
        return self._unsaved_bytes + running > MAX_UNSAVED_BYTES

    def _look_up(self) -> None:
        now, interval = time.monotonic(), self.ledger.description.checkpoint_every
        left = self._gauge.weigh(self._chain.key, self._chain.steps_left()) if self._chain else 0
        self._gauge.show(self._bell.report(self._steps_taken_on - left))
        reason = self._site.stop.reason(self._leader.signal())
        patient = self._leaders.size > 1 and (
            now - self._began < _PATIENCE * self._site.checkpoint_seconds
        )
        idle = self._chain is None and not patient
        due = now - self._last_checkpoint >= interval or self._is_full()
        if self._bell.is_ringing() or reason or idle or due:
            self._meet(reason, idle)
        self._next_tick = min(time.monotonic() + _TICK, self._last_checkpoint + interval)

    def _meet(self, reason: str, idle: bool) -> None:
        self._bell.meet()
        reasons, idlers = zip(*self._leaders.allgather((reason, idle)), strict=True)
        self.reason = next(filter(None, reasons), "")
        started = time.monotonic()
        rows = self._unsaved | (self._chain.take_unsaved() if self._chain else {})
        self._unsaved, self._unsaved_bytes = {}, 0
        self.ledger = self._journal.append(self.ledger, rows)
        self.saved |= {key: table for key, table in rows.items() if key.table not in GROWING}
        finished = not self.ledger.unfinished()
        if not finished and self._leaders.broadcast(self._can_afford_fold()):
            self.ledger = self._journal.fold(self.ledger)
            self._site.last_fold = time.thread_time()
        self._last_checkpoint = time.monotonic()
        self._site.checkpoint_seconds = self._last_checkpoint - started
        if finished or self.reason or any(idlers):
            raise _ShiftOver

    def _can_afford_fold(self) -> bool:
        earned = _FOLD_SHARE * (time.thread_time() - self._site.last_fold)
        return fold_seconds(self.ledger) <= (
            _FOLD_AT_A_STOP if self.reason else max(_FREE_FOLD, earned)
        )
