"""One chain of a run between two checkpoints, and what it has to save.

A step depends on the chain's state alone. One that is interrupted is therefore repeated from its
beginning, and takes the sums that it asks for from the saved partial sums, as far as they reach.
"""

import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import WIDTH, Extras, Sums, empty_total
from hpcsubset.parallel.summation import Leader
from hpcsubset.parallel.teams import Team
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset
from hpcsubset.sampling.chain import Chain
from hpcsubset.sampling.measurement import HistoryRow
from hpcsubset.storage.runs.description import ROW_LABELS, ChainKey, Description, Request
from hpcsubset.storage.runs.layout import (
    HISTORY,
    SAVED_LINKS,
    STATE,
    SUMS,
    Key,
    Parts,
    Table,
    Tables,
)
from hpcsubset.version import VERSION

MAX_UNSAVED_BYTES = 2**23  # on one leader: more brings a checkpoint forward

_BLOCK_SECONDS = 0.02  # of quick steps between two pauses
_QUICK_STEPS_TO_TRUST = 50  # since a rejected step may cost far less than an accepted one
_SHORT_STEP_SECONDS = 0.2  # a checkpoint waits at least this long for a step to end
_SUM = np.dtype(
    [
        ("release", "S32"),  # another may cut a subset into other items
        ("items", "<i8"),
        ("observables", "<i8"),
        ("fingerprint", "<f8"),
        ("items_done", "<i8"),
        ("total", "<f8", (WIDTH,)),
    ]
)
_ROUNDING = 1e-12  # by which another instruction set may change a proposal's fingerprint


class ChainTask(NamedTuple):
    key: ChainKey
    goal: int  # the measured steps at which it ends
    steps: float  # that are left, with the warm-up
    weight: float  # of a step in the run's progress
    state: Table | None  # as of the last checkpoint
    sums: Table | None


def outdated_sums(parts: Parts) -> Tables:
    """Empty tables for the partial sums of a release whose rows differ. A table has one kind."""
    old = (key for key, part in parts.items() if key.table == SUMS and part.row_type != _SUM)
    return dict.fromkeys(old, np.empty(0, _SUM))


def warmup_left(point: Request, key: ChainKey, saved: Tables) -> int:
    state = saved.get(Key(*key, STATE))
    return point.options.warmup if state is None else int(state["warmup_left"][0])


def share_done(sums: Iterable[np.void]) -> float:
    """Of a step with these partial sums, as a guess: only the first counts."""
    return next((0.99 * float(first["items_done"] / first["items"]) for first in sums), 0.0)


class Unsaved:
    """What one leader has for the next checkpoint."""

    def __init__(self) -> None:
        self.states: Tables = {}  # with the partial sums
        self.bytes = 0
        self._rows: dict[Key, list[Table]] = defaultdict(list)

    def add_rows(self, key: Key, rows: Table) -> None:
        self._rows[key].append(rows)
        self.bytes += rows.nbytes

    def tables(self) -> Tables:
        return {key: np.concatenate(rows) for key, rows in self._rows.items()} | self.states


class RunningChain:
    """Leaves its state in `unsaved` at the end of its `with` block, also from inside a step.

    A step that may be long starts with a copy of the state, keeps its partial sums, and lets the
    team pause. Quick steps would feel that, so they go in blocks with nothing between them.
    """

    def __init__(
        self, run: Description, task: ChainTask, isa: str, team: Team[ChainTask], unsaved: Unsaved
    ) -> None:
        self._run, self._task, self._team, self._unsaved = run, task, team, unsaved
        point = run.points[task.key[0]]
        self._chain = Chain(
            make_engine(point.model, point.engine, isa),
            point.options,
            point.stream(run.seed, task.key[1]),
            self._sum,
            run.start if run.start_links is None else run.start_links,
            self._pause_in_step,
            columns=run.columns[task.key[0]][len(ROW_LABELS) :],
        )
        if (state := task.state) is not None:
            self._chain.restore({name: state[name][0] for name in state.dtype.names or ()})
        self._sums = PartialSums(team, self._pause_in_step, task.sums)
        self._before_step: Table | None = None  # the state, while a step may be interrupted
        self._step_began = 0.0
        self._done_before = team.done
        self._quick_steps, self._block = 0, 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        state = self._state() if self._before_step is None else self._before_step
        self._unsaved.states[Key(*self._task.key, STATE)] = state
        self._unsaved.states[Key(*self._task.key, SUMS)] = self._sums.table()
        del self._chain, self._sums  # they refer back to this, and would keep its memory in use

    def steps_left(self) -> int:
        """With the warm-up."""
        return self._chain.warmup_left + self._task.goal - self._chain.steps_done

    def step(self) -> list[HistoryRow]:
        """One step or a block of quick ones, which ends where links are to be saved."""
        self._step_began, step = time.perf_counter(), self._chain.step
        if self._quick_steps < _QUICK_STEPS_TO_TRUST:
            count, self._before_step = 1, self._state()
        else:
            count = min(self.steps_left(), self._block)
            if every := self._run.save_links_every:
                count = min(count, every - self._chain.steps_done % every)
        rows = [row for _ in range(count) if (row := step())]
        self._before_step = None
        self._sums.clear()
        seconds = max(time.perf_counter() - self._step_began, 1e-6)
        self._block = int(count * _BLOCK_SECONDS / seconds)
        self._quick_steps = self._quick_steps + len(rows) if self._block else 0
        return rows

    def record(self, rows: list[HistoryRow]) -> None:
        """Keep the rows of the latest steps, and the links if they are due."""
        self._count_progress()
        if not rows:
            return
        key, last, every = self._task.key, self._chain.steps_done, self._run.save_links_every
        table = np.empty((len(rows), 2 + len(rows[0])))
        table[:, 0], table[:, 1] = key[1], np.arange(last - len(rows), last) + 1
        table[:, 2:] = rows
        self._unsaved.add_rows(Key(*key, HISTORY), table)
        if every and last % every == 0:
            fields = {"chain": np.array(key[1]), "step": np.array(last)} | self._chain.snapshot()
            self._unsaved.add_rows(Key(*key, SAVED_LINKS), _one_row(fields))
        self._team.is_checkpoint_due |= self._unsaved.bytes > MAX_UNSAVED_BYTES

    def _sum(self, engine: Engine, links: Links, subset: Subset, extras: Extras) -> Sums:
        summer = self._team if self._before_step is None else self._sums
        return summer.sum(engine, links, subset, extras)

    def _pause_in_step(self) -> None:
        """A step gives way to a checkpoint only if it keeps more work than it has to repeat."""
        if self._before_step is not None:
            self._count_progress()
            repeated = time.perf_counter() - self._step_began - self._sums.seconds
            self._team.pause(only_to_stop=self._sums.seconds < max(repeated, _SHORT_STEP_SECONDS))

    def _count_progress(self) -> None:
        steps = self._task.steps - self.steps_left() + self._sums.share_done()
        self._team.done = self._done_before + self._task.weight * steps

    def _state(self) -> Table:
        return _one_row(self._chain.state() | {"warmup_left": np.array(self._chain.warmup_left)})


class PartialSums:
    """The sums of a step in progress, so that no finished work item is summed again.

    Calls `pause` between rounds of items, whenever `table()` is fit to be saved.
    """

    def __init__(self, leader: Leader, pause: Callable[[], None], saved: Table | None) -> None:
        self._leader, self._pause = leader, pause
        self._sums: list[np.void] = []
        if saved is not None and saved.dtype == _SUM:
            self._sums = list(saved.copy())
        self._asked = 0
        self.seconds = 0.0  # that these sums have taken since the last checkpoint

    def table(self) -> Table:
        return np.array(self._sums, _SUM)

    def share_done(self) -> float:
        return share_done(self._sums)

    def clear(self) -> None:
        self._sums, self._asked, self.seconds = [], 0, 0.0

    def sum(self, engine: Engine, links: Links, subset: Subset, extras: Extras) -> Sums:
        """A `Summation`."""
        entry = self._entry(
            (VERSION.encode(), engine.items(subset), extras), _fingerprint(links, subset)
        )
        began = time.perf_counter() - self.seconds
        total, first = entry["total"].copy(), int(entry["items_done"])
        if engine.items(subset) == 1 and first == 0:
            total = self._leader.sum(engine, links, subset, extras).to_row()
            rounds = iter([1])
        else:
            rounds = self._leader.rounds(engine, links, subset, extras, total, first)
        for done in rounds:
            entry["total"], entry["items_done"] = total, done
            self.seconds = time.perf_counter() - began
            self._pause()
        return Sums.from_row(total)

    def _entry(self, kind: tuple[bytes, int, int], fingerprint: float) -> np.void:
        """The saved entry for the step's next sum if it is of that sum, else a new one."""
        place, self._asked = self._asked, self._asked + 1
        if place < len(self._sums):
            saved = self._sums[place]
            if saved.item()[:3] == kind and abs(saved["fingerprint"] - fingerprint) < _ROUNDING:
                return saved
        self._sums[place:] = np.array([(*kind, fingerprint, 0, empty_total())], _SUM)
        return self._sums[place]


def _fingerprint(links: Links, subset: Subset) -> float:
    """A weighted mean of the entries, which any move changes by far more than rounding does.

    A drawn subset adds a hash of its draw, which rounding may also change.
    """
    draw = subset.encode().tobytes() if subset.has_draw else b""
    entries = np.ascontiguousarray(links).view(np.float64).ravel()
    return (
        float(np.mean(entries * np.sin(np.arange(1, entries.size + 1)))) + zlib.crc32(draw) / 2**32
    )


def _one_row(arrays: Mapping[str, Table]) -> Table:
    """A table of one row, with a field for each array."""
    kind = np.dtype([(name, array.dtype, array.shape) for name, array in arrays.items()])
    return np.array([tuple(arrays.values())], kind)
