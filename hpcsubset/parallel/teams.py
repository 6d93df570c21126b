"""Teams work, checkpoint, stop: the frame of every job that can be resumed.

Between two checkpoints the ranks form teams. The first rank of each leads: it does the team's
tasks, and the others help with its sums. When a checkpoint is due, a team has run out of tasks or
the job must stop, all leaders leave their tasks and meet at a sync point. The job then writes its
checkpoint and forms new teams, which go on from the saved state just as a resumed job would.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Generic, TypeVar

from hpcsubset.parallel.stop import Stop, received_signal
from hpcsubset.parallel.summation import Leader, serve
from hpcsubset.parallel.world import Communicator, abort_on_error, wait_until

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

Progress = Callable[[float, int], None]
"""Gets the work done and its total."""

_TICK = 0.25  # seconds between two looks at the clock limits and at the other ranks
_PATIENCE = 10  # a team without tasks lets the others work for as long as so many checkpoints take
_QUICKEST_CHECKPOINT = 0.01  # seconds
_REPORTS_PER_SECOND = 100  # that rank 0 gets from all other leaders together, at most
_REPORT_SECONDS = 0.5
_UP, _DOWN = 3, 4  # message tags


class _Interrupted(Exception):
    """Takes a leader from inside its task to the sync point."""


class Teamwork:
    """A job's ranks, from one checkpoint to the next."""

    def __init__(self, ranks: Communicator, stop: Stop, checkpoint_every: float) -> None:
        self.ranks = ranks
        self.reason = ""  # for which the job must stop; the same on all ranks
        self._stop, self._interval = stop, checkpoint_every
        self._last_sync = time.monotonic()

    def check_stop(self) -> None:
        """Collective: set `reason` after work that was not a team's."""
        self.reason = self._stop.agreed(self.ranks)

    @contextmanager
    def until_checkpoint(
        self, teams: Sequence[tuple[int, Sequence[T]]], show: Callable[[float], None]
    ) -> Iterator["Team[T]"]:
        """Collective. Rank 0 gives the number of ranks and the tasks of each team.

        A leader gets its tasks, and `Team.pause` may end its block. A helper serves first, and then
        gets no tasks. On rank 0, `show` hears the sum of `Team.done` now and then.
        """
        places = [
            (number, () if rank else tasks)
            for number, (size, tasks) in enumerate(teams)
            for rank in range(size)
        ]
        number, tasks = self.ranks.scatter(places)
        checkpoint_seconds = max(time.monotonic() - self._last_sync, _QUICKEST_CHECKPOINT)
        with (
            self.ranks.split(number) as group,
            self.ranks.split(group.rank > 0) as leaders,
            abort_on_error(shared=()),
        ):
            patience = min(_PATIENCE * checkpoint_seconds, self._interval)
            sync = SyncPoint(leaders, patience, show)
            team = Team(group, tasks, sync, self._stop, self._interval)
            if group.rank > 0:
                serve(group)
            with suppress(_Interrupted):
                yield team
            if group.rank == 0:
                team.dismiss()
                sync.meet(team.done, team.reason)
        self.reason = next(filter(None, self.ranks.allgather(team.reason)), "")
        self._last_sync = time.monotonic()


class Team(Leader, Generic[T]):
    """One team, as its leader sees it."""

    def __init__(
        self,
        group: Communicator,
        tasks: Sequence[T],
        sync: "SyncPoint",
        stop: Stop,
        seconds: float,
    ) -> None:
        super().__init__(group)
        self.tasks = tasks
        self.done = 0.0  # the work since the last checkpoint, which the tasks count
        self.reason = ""  # for which the job must stop
        self.is_checkpoint_due = False  # a task may set it, to bring the checkpoint forward
        self._sync, self._stop = sync, stop
        self._next_look = time.monotonic()
        self._checkpoint_time = self._next_look + seconds

    def pause(self, *, only_to_stop: bool = False) -> None:
        """Leave the task if a checkpoint is due or the job must stop. Call it several times per
        second, and with `only_to_stop` where leaving would lose much work."""
        if (now := time.monotonic()) >= self._next_look or received_signal():
            self._sync.report(self.done)
            is_called = self._sync.is_called()
            self.reason = self._stop.reason(self.signal()) or self._sync.reason
            self.is_checkpoint_due |= is_called or now >= self._checkpoint_time
            self._next_look = now + _TICK
            if not self.is_checkpoint_due:
                self._next_look = min(self._next_look, self._checkpoint_time)
        if self.reason or (self.is_checkpoint_due and not only_to_stop):
            raise _Interrupted


class SyncPoint:
    """Where leaders meet who each work at their own pace. The first to arrive calls the others.

    All messages go straight to or from rank 0. A non-blocking collective would pass through a tree
    of ranks that look for messages only a few times per second, and take that long at each level.
    """

    def __init__(
        self, leaders: Communicator, patience: float, show: Callable[[float], None]
    ) -> None:
        self.reason = ""  # for which some leader has arrived to stop
        self._leaders, self._show = leaders, show
        self._earliest = time.monotonic() + patience  # for a call without a reason to stop
        self._done = [0.0] * leaders.size
        self._arrived = 0
        self._is_called = False
        self._sent: MPI.Request | None = None
        self._next_report = 0.0

    def report(self, done: float) -> None:
        """Pass on this leader's progress."""
        rank, size = self._leaders.rank, self._leaders.size
        if rank == 0:
            self._done[0] = done
            self._show(sum(self._done))
        elif time.monotonic() >= self._next_report and (self._sent is None or self._sent.Test()):
            self._sent = self._leaders.mpi.issend((rank, done, False, ""), 0, _UP)
            self._next_report = time.monotonic() + max(_REPORT_SECONDS, size / _REPORTS_PER_SECOND)

    def is_called(self) -> bool:
        """Whether others wait in `meet`."""
        if self._leaders.rank > 0:
            if not self._is_called and self._has_message(_DOWN):
                self._is_called, self.reason = True, self._leaders.mpi.recv(source=0, tag=_DOWN)
            return self._is_called
        while self._leaders.size > 1 and self._has_message(_UP):
            rank, done, arrived, reason = self._leaders.mpi.recv(tag=_UP)
            self._done[rank], self.reason = done, self.reason or reason
            self._arrived += arrived
        is_time = self._arrived == self._leaders.size or time.monotonic() >= self._earliest
        return bool(self.reason or (self._arrived and is_time))

    def meet(self, done: float, reason: str) -> None:
        """Wait until all have come."""
        rank, size = self._leaders.rank, self._leaders.size
        if size == 1:
            return
        mpi = self._leaders.mpi
        if rank == 0:
            self._arrived, self.reason = self._arrived + 1, self.reason or reason
            wait_until(self.is_called)
            sent = [mpi.isend(self.reason, other, _DOWN) for other in range(1, size)]
            wait_until(lambda: self.is_called() and self._arrived == size)
        else:
            sent = [mpi.isend((rank, done, True, reason), 0, _UP)]
            sent += [] if self._sent is None else [self._sent]
            wait_until(self.is_called)
        wait_until(lambda: sent[0].Testall(sent))

    def _has_message(self, tag: int) -> bool:
        # The first probe after a long pause may only set the transport going.
        return self._leaders.mpi.iprobe(tag=tag) or self._leaders.mpi.iprobe(tag=tag)
