"""How the crews of a search keep in touch: their leaders meet about once a second.

Each crew works through its own tasks. At a meeting they agree whether to stop, and hand their news
to rank 0 when it is time for a checkpoint. Nothing that they compute depends on the meetings.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.world import Communicator, abort_on_error
from hpcsubset.search.crew import Crew, follow
from hpcsubset.search.state import SearchState

SECONDS_BETWEEN = 1.0


class Chair(Protocol):
    """What rank 0 does at a meeting."""

    def hear(self, evaluations: int) -> bool:
        """Note the evaluations that these crews have made, and say whether a checkpoint is due."""

    def record(self, news: Sequence[SearchState]) -> bool:
        """Write a checkpoint, and say whether that worked."""


class _Status(NamedTuple):
    evaluations: int
    reason: str
    done: bool


class _StoppedError(Exception):
    """Unwinds a leader's task."""


class Meetings:
    """One leader's side. Its task adds to `news`, and counts `evaluations`."""

    def __init__(self, leaders: Communicator, chair: Chair, stop: Stop, interval: float) -> None:
        self.news = SearchState()
        self.evaluations = 0
        self.reason = ""
        self._leaders, self._chair, self._stop = leaders, chair, stop
        self._interval = interval
        self._last = time.monotonic()

    def count_evaluation(self) -> None:
        self.evaluations += 1

    def pause(self, signal: int = 0) -> None:
        """Call often. Raises once the crews have agreed to stop."""
        reason = self._stop.reason(signal)
        if reason or time.monotonic() - self._last >= self._interval:
            self._meet(reason, done=False)

    def wait_for_the_others(self, crew: Crew) -> None:
        while not self._meet(self._stop.reason(crew.signal()), done=True):
            pass

    def _meet(self, reason: str, done: bool) -> bool:
        """Whether all are done."""
        leaders, first = self._leaders, self._leaders.rank == 0
        statuses = leaders.allgather(_Status(self.evaluations, reason, done))
        all_done = all(status.done for status in statuses)
        if not all_done:
            self.reason = next((status.reason for status in statuses if status.reason), "")
        due = first and self._chair.hear(sum(status.evaluations for status in statuses))
        if leaders.broadcast(due) or self.reason or all_done:
            news = leaders.gather(self.news)
            if not leaders.broadcast(first and self._chair.record(news)):
                self.reason = "a failed write"
            self.news.draws, self.news.worst_draw = {}, None
        if self.reason:
            raise _StoppedError
        self._last = time.monotonic()
        return all_done


def work_in_crews(
    ranks: Communicator,
    crews: int,
    work: Callable[[int, Crew, Meetings], None],
    meetings: Callable[[Communicator], Meetings],
) -> str:
    """Collective: each leader does `work` for its crew's number. Returns any reason to stop."""
    number, reason = ranks.rank * crews // ranks.size, ""
    with (
        ranks.split(number) as group,
        ranks.split(int(group.rank > 0)) as leaders,
        abort_on_error(shared=()),
    ):
        if group.rank > 0:
            follow(group)
        else:
            own = meetings(leaders)
            crew = Crew(group, own.pause)
            with suppress(_StoppedError):
                work(number, crew, own)
                own.wait_for_the_others(crew)
            crew.dismiss()
            reason = own.reason
    return ranks.broadcast(reason)
