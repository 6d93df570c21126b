"""Sum a subset with all ranks of a group: rank 0 leads, and the others serve.

The items go in rounds of contiguous ranges, and rank 0 adds their rows strictly in order. So
neither the ranks nor the lengths of the rounds change a bit of the result, and a subset in
progress is just a count of items and a running total.
"""

import functools
import math
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import TYPE_CHECKING, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import Engine, Summation, sum_alone
from hpcsubset.engines.sums import (
    WIDTH,
    Extras,
    Rows,
    Sums,
    accumulate,
    empty_total,
)
from hpcsubset.parallel.stop import received_signal
from hpcsubset.parallel.world import Communicator, abort_on_error, wait_until
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

ROUND_SECONDS = 0.5
LONGEST_ROUND_SECONDS = 2.0  # a round waits for its slowest rank, so many ranks get longer ones
MAX_ROUND_ITEMS = 2**18  # 36 MB of rows on rank 0
WORTH_SHARING = 2e-4  # seconds of work, below which the messages cost more than they save
_MAX_GROWTH = 128  # of a round over the last one, whose few items may have been cheap ones
_CLAIM, _ROWS = 1, 2  # message tags
_NO_MORE = -1
_CLAIM_SHARE = 4  # a rank claims a quarter of what is left

_Recipe = tuple[type[Engine], Model, str]


class _Order(IntEnum):
    LEAVE = 0
    CALL = 1
    BUILD = 2
    LOAD_AND_SUM = 3
    SUM = 4


def common_instruction_set(communicator: Communicator, forced: str | None = None) -> str:
    """Collective: the one that all ranks can use, on nodes that may differ."""
    chosen = communicator.on_each(lambda: instruction_sets.choose(forced))
    if len(set(chosen)) == 1:
        return chosen[0]
    offers = communicator.allgather(instruction_sets.available())
    usable = [offer[offer.index(name) :] for offer, name in zip(offers, chosen, strict=True)]
    return next(name for name in usable[0] if all(name in names for names in usable))


def lead(
    communicator: Communicator,
    task: Callable[[Summation], T],
    isa: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> T:
    """Collective: rank 0 calls `task(summation)` while the others serve. All return its result.

    Each engine is summed with its own instruction set on every rank, so the task should build
    them with `common_instruction_set`. If `isa` is given, all ranks first check that they have it.
    On rank 0, `progress` hears the share of the present sum that is done, after each round.
    """
    if isa is not None:
        communicator.on_each(lambda: instruction_sets.choose(isa))
    if communicator.size == 1 and progress is None:
        return task(sum_alone)
    with communicator.split(0) as group:

        def lead_task() -> T:
            leader = Leader(group)
            try:
                return task(functools.partial(leader.sum, progress=progress))
            finally:
                leader.dismiss()

        if group.rank > 0:
            serve(group)
        return group.on_root(lead_task)


class Leader:
    """Rank 0 of a group, which may have no other ranks."""

    def __init__(self, group: Communicator) -> None:
        self._group, self.size = group, group.size
        self._recipe: _Recipe | None = None  # of the engine that the others hold
        self._paces: WeakKeyDictionary[Engine, dict[Extras, Pace]] = WeakKeyDictionary()

    def sum(
        self,
        engine: Engine,
        links: Links,
        subset: Subset,
        extras: Extras,
        progress: Callable[[float], None] | None = None,
    ) -> Sums:
        """A `Summation`."""
        if engine.items(subset) == 1 and progress is None:
            return sum_alone(engine, links, subset, extras)
        total = empty_total()
        for done in self.rounds(engine, links, subset, extras, total):
            if progress is not None:
                progress(done / engine.items(subset))
        return Sums.from_row(total)

    def rounds(
        self,
        engine: Engine,
        links: Links,
        subset: Subset,
        extras: Extras,
        total: Rows,
        first: int = 0,
    ) -> Iterator[int]:
        """Add the items from `first` on to `total`, and yield the count after each round."""
        items = engine.items(subset)
        pace = self._paces.setdefault(engine, {}).setdefault(extras, Pace())
        shared = self._group.size > 1 and pace.is_worth_sharing(items - first)
        ranks = self._group.size if shared else 1
        loaded = False
        while first < items:
            stop = min(first + pace.round_length(ranks), items)
            started = time.perf_counter()
            if shared:
                rows = self._share(engine, None if loaded else links, subset, extras, first, stop)
            else:
                if not loaded:
                    engine.load(links, subset, extras)
                rows = engine.sum_items(first, stop)
            accumulate(total, rows)
            pace.record(stop - first, ranks, time.perf_counter() - started)
            first, loaded = stop, True
            yield first

    def call(self, calls: list[Callable[[], T]]) -> list[T]:
        """The results of one call on each rank. They must be fit for pickling."""
        self._order(_Order.CALL)
        return self._group.gather(self._group.scatter(calls)())

    def signal(self) -> int:
        """A stop signal that any rank of the group has caught, or 0."""
        return max(self.call([received_signal] * self.size))

    def dismiss(self) -> None:
        """Let the other ranks return from `serve`."""
        self._order(_Order.LEAVE)

    def _order(
        self, order: _Order, first: int = 0, stop: int = 0, extras: Extras = Extras.NONE
    ) -> None:
        if self._group.size > 1:
            _broadcast(self._group, np.array([order, first, stop, extras], np.int64))

    def _share(
        self,
        engine: Engine,
        links: Links | None,
        subset: Subset,
        extras: Extras,
        first: int,
        stop: int,
    ) -> Rows:
        """One round on all ranks, which first load `links` unless that is None."""
        with abort_on_error(shared=()):
            if (recipe := (type(engine), engine.model, engine.isa)) != self._recipe:
                self._order(_Order.BUILD, len(self._paces))
                self._recipe = self._group.broadcast(recipe)
            if links is None:
                self._order(_Order.SUM, first, stop)
            else:
                self._order(_Order.LOAD_AND_SUM, first, stop, extras)
                _broadcast(self._group, np.ascontiguousarray(links, np.complex128))
                engine.load(links, _shared_subset(self._group, engine, subset), extras)
            return sum_range(self._group, engine, first, stop)


def serve(group: Communicator) -> None:
    """Follow rank 0's orders until it dismisses the group."""
    build = functools.lru_cache(maxsize=128)(lambda kind, model, isa: kind(model, isa))
    message = np.empty(4, np.int64)
    with abort_on_error(shared=()):
        while True:
            _broadcast(group, message)
            order, first, stop, extras = message.tolist()
            if order == _Order.LEAVE:
                return
            if order == _Order.CALL:
                group.gather(cast(Callable[[], object], group.scatter([]))())
            elif order == _Order.BUILD:
                if first == 1:  # the leader has no other engine, so none will come back
                    build.cache_clear()
                engine = build(*cast(_Recipe, group.broadcast(None)))
                links = np.empty(engine.model.lattice.link_shape, np.complex128)
            else:
                if order == _Order.LOAD_AND_SUM:
                    _broadcast(group, links)
                    engine.load(links, _shared_subset(group, engine, None), Extras(extras))
                sum_range(group, engine, first, stop)


def _shared_subset(group: Communicator, engine: Engine, on_root: Subset | None) -> Subset:
    fixed = engine.model.subset
    return cast(Subset, group.broadcast(on_root)) if fixed.has_draw else fixed


def _broadcast(group: Communicator, array: np.ndarray) -> None:
    wait_until(group.mpi.Ibcast(array).Test)


def round_seconds(ranks: int) -> float:
    return min(ROUND_SECONDS * math.sqrt(max(1, ranks / 4)), LONGEST_ROUND_SECONDS)


class Pace:
    """The measured cost of one engine's items, which sets the length of the next round."""

    def __init__(self) -> None:
        self._item_seconds = float("inf")
        self._items_per_rank = 1

    def is_worth_sharing(self, items: int) -> bool:
        return items > 1 and items * self._item_seconds > WORTH_SHARING

    def round_length(self, ranks: int) -> int:
        return ranks * max(1, min(self._items_per_rank, MAX_ROUND_ITEMS // ranks))

    def record(self, items: int, ranks: int, seconds: float) -> None:
        each = -(-items // ranks)
        self._item_seconds = max(seconds, 1e-9) / each
        longest = max(self._items_per_rank, _MAX_GROWTH * each)
        self._items_per_rank = min(int(round_seconds(ranks) / self._item_seconds), longest)


def pair_bounds(first: int, stop: int, ranks: int) -> NDArray[np.int64]:
    """Entries 2k and 2k + 1 of the result bound the part of the ranks 2k and 2k + 1."""
    ranks_before = np.minimum((np.arange(ranks + 1) + 1) // 2 * 2, ranks)
    return np.asarray(first + (stop - first) * ranks_before // ranks)


def sum_range(group: Communicator, engine: Engine, first: int, stop: int) -> Rows:
    """Collective, on engines loaded alike: the items' rows on rank 0, and none on the others.

    Each pair of ranks gets an equal part and works through it from both ends until the two meet, so
    a core that falls behind is helped by its partner. No rank deals out work, and all messages but
    the one gather stay within a pair.
    """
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
        claim = -(-left // _CLAIM_SHARE)
        start = done if upwards else count - done - claim
        done += claim
        partner.tell(done)
        rows[start : start + claim] = engine.sum_items(first + start, first + start + claim)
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
