"""Share one range of work items among the ranks, and gather its rows in item order.

Each pair of ranks gets an equal part and works through it from both ends until the two meet, so
a core that falls behind is helped by its partner. No rank deals out work, and all messages but
the one gather stay within a pair.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.base import Engine
from hpcsubset.engines.sums import WIDTH, Rows
from hpcsubset.parallel.world import Communicator, wait_until

if TYPE_CHECKING:
    from mpi4py import MPI

_CLAIM, _ROWS = 1, 2  # message tags
_NO_MORE = -1
_BITE = 4  # a rank claims a quarter of what is left


def pair_bounds(first: int, stop: int, ranks: int) -> NDArray[np.int64]:
    """Entries 2k and 2k + 1 of the result bound the part of the ranks 2k and 2k + 1."""
    ranks_before = np.minimum((np.arange(ranks + 1) + 1) // 2 * 2, ranks)
    return np.asarray(first + (stop - first) * ranks_before // ranks)


def sum_range(group: Communicator, engine: Engine, first: int, stop: int) -> Rows:
    """Collective, on engines loaded alike: the items' rows on rank 0, and none on the others."""
    bounds = pair_bounds(first, stop, group.size)
    even = group.rank // 2 * 2
    own_first, own_stop = int(bounds[even]), int(bounds[even + 1])
    if own_first == own_stop:
        own = np.empty((0, WIDTH))
    elif even + 1 == group.size:
        own = engine.sum_items(own_first, own_stop)
    else:
        own = _sum_with_partner(group, engine, own_first, own_stop)
    if group.size <= 2:
        return own
    rows = np.empty((stop - first if group.rank == 0 else 0, WIDTH))
    target = (rows, (np.diff(bounds) * WIDTH).tolist()) if group.rank == 0 else None
    wait_until(group.mpi.Igatherv(own, target).Test)
    return rows


def _sum_with_partner(group: Communicator, engine: Engine, first: int, stop: int) -> Rows:
    """All rows on the even rank, which works upwards, and none on the odd one.

    Claims may cross in flight. Both then sum the same few items, and get the same rows.
    """
    partner, upwards = _Partner(group), group.rank % 2 == 0
    count, done = stop - first, 0
    rows = np.empty((count, WIDTH))
    while (left := count - done - partner.claimed()) > 0:
        bite = -(-left // _BITE)
        start = done if upwards else count - done - bite
        done += bite
        partner.tell(done)
        rows[start : start + bite] = engine.sum_items(first + start, first + start + bite)
    partner.tell(_NO_MORE)
    wait_until(partner.has_finished)
    if upwards:
        wait_until(group.mpi.Irecv(rows[count - partner.claimed() :], partner.rank, _ROWS).Test)
        return rows
    wait_until(group.mpi.Isend(rows[count - done :], partner.rank, _ROWS).Test)
    return rows[:0]


class _Partner:
    """The other rank of a pair, and how many items it has claimed from its end."""

    def __init__(self, group: Communicator) -> None:
        self.rank = group.rank ^ 1
        self._mpi = group.mpi
        self._claimed = 0
        self._finished = False
        self._inbox = np.empty(1, np.int64)
        self._next = self._mpi.Irecv(self._inbox, self.rank, _CLAIM)
        self._sent: list[MPI.Request] = []

    def tell(self, claim: int) -> None:
        self._sent.append(self._mpi.Isend(np.array([claim], np.int64), self.rank, _CLAIM))

    def claimed(self) -> int:
        while not self._finished and self._next.Test():
            if self._inbox[0] == _NO_MORE:
                self._finished = True
            else:
                self._claimed = int(self._inbox[0])
                self._next = self._mpi.Irecv(self._inbox, self.rank, _CLAIM)
        return self._claimed

    def has_finished(self) -> bool:
        self.claimed()
        return self._finished and self._next.Testall(self._sent)
