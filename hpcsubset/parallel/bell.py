"""Call a meeting of ranks that each work at their own pace.

All messages go straight to or from rank 0. A non-blocking collective would pass through a tree of
ranks that look up from their work only a few times a second, and take that long at each level.
"""

import time
from typing import TYPE_CHECKING

from hpcsubset.parallel.world import Communicator, wait_until

if TYPE_CHECKING:
    from mpi4py import MPI

_UP, _DOWN = 3, 4  # message tags
_REPORTS_A_SECOND = 100  # that rank 0 gets from all others together, at most
_REPORT_SECONDS = 0.5


class Bell:
    """Any rank may ring it. Between meetings it also carries each rank's progress to rank 0."""

    def __init__(self, ranks: Communicator) -> None:
        self._ranks = ranks
        self._progress = [0.0] * ranks.size
        self._arrived = 0
        self._sent: MPI.Request | None = None
        self._next_report = 0.0

    def report(self, progress: float) -> float:
        """Pass on this rank's progress. On rank 0, returns the sum of the latest from all."""
        self._progress[self._ranks.rank] = progress
        due = self._ranks.rank > 0 and time.monotonic() >= self._next_report
        if due and (self._sent is None or self._sent.Test()):
            self._sent = self._ranks.mpi.issend((self._ranks.rank, progress, False), 0, _UP)
            pause = max(_REPORT_SECONDS, self._ranks.size / _REPORTS_A_SECOND)
            self._next_report = time.monotonic() + pause
        return sum(self._progress)

    def is_ringing(self) -> bool:
        """Whether another rank waits in `meet`."""
        if self._ranks.rank > 0:
            return self._has_mail(_DOWN)
        while self._ranks.size > 1 and self._has_mail(_UP):
            rank, progress, arrived = self._ranks.mpi.recv(tag=_UP)
            self._progress[rank] = progress
            self._arrived += arrived
        return self._arrived > 0

    def meet(self) -> None:
        """Ring, and wait until the others have come. They must ask `is_ringing` now and then."""
        rank, size = self._ranks.rank, self._ranks.size
        if size == 1:
            return
        mpi = self._ranks.mpi
        if rank == 0:
            sent = [mpi.isend(None, other, _DOWN) for other in range(1, size)]
            wait_until(lambda: self.is_ringing() and self._arrived == size - 1)
        else:
            sent = [mpi.isend((rank, self._progress[rank], True), 0, _UP)]
            sent += [] if self._sent is None else [self._sent]
            wait_until(self.is_ringing)
            mpi.recv(source=0, tag=_DOWN)
        wait_until(lambda: sent[0].Testall(sent))
        self._arrived, self._sent = 0, None
        self._ranks.barrier()

    def _has_mail(self, tag: int) -> bool:
        # The first probe after a long pause may only set the transport going.
        return self._ranks.mpi.iprobe(tag=tag) or self._ranks.mpi.iprobe(tag=tag)
