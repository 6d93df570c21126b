"""Drive one chain of a run, and keep what it has yet to save."""

import time
from collections.abc import Callable, Mapping

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Sums
from hpcsubset.parallel.summation import Leader
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset
from hpcsubset.runs.partial_sums import PartialSums
from hpcsubset.sampling.chain import Chain
from hpcsubset.sampling.measurement import Row
from hpcsubset.storage.runs.description import ChainKey, Description, Point
from hpcsubset.storage.runs.layout import HISTORY, SAVED_LINKS, STATE, SUMS, Key, Table

_BLOCK_SECONDS = 0.02  # of quick steps between two pauses
_QUICK_STEPS_TO_TRUST = 50  # since a rejected step may cost far less than an accepted one

Tables = dict[Key, Table]


def warmup_left(point: Point, key: ChainKey, saved: Tables) -> int:
    state = saved.get(Key(*key, STATE))
    return point.options.warmup if state is None else int(state["warmup_left"][0])


class RunningChain:
    """Calls `pause` a few times a second, also within a step. It may call `take_unsaved`, or raise.

    A step that may be long starts with a copy of the state, and keeps a memo of its sums. Quick
    steps would feel that, so they go in blocks with nothing between them.
    """

    def __init__(
        self,
        run: Description,
        key: ChainKey,
        isa: str,
        saved: Tables,
        leader: Leader,
        pause: Callable[[], None],
    ) -> None:
        self.key, self._run, self._leader, self._pause = key, run, leader, pause
        self._point = point = run.points[key[0]]
        self._chain = Chain(
            make_engine(point.model, point.engine, isa),
            point.options,
            point.stream(run.seed, key[1]),
            self._sum,
            run.start if run.start_links is None else run.start_links,
            self._poll,
        )
        if (state := saved.get(Key(*key, STATE))) is not None:
            self._chain.restore({name: state[name][0] for name in state.dtype.names or ()})
        self._memo = PartialSums(leader, pause, saved.get(Key(*key, SUMS)))
        self._before_step: Table | None = None  # the state, while a step may pause
        self._unsaved: dict[str, list[Table]] = {HISTORY: [], SAVED_LINKS: []}
        self.unsaved_bytes = 0
        self._quick_steps, self._block = 0, 1

    def steps_left(self) -> float:
        """With the warm-up, and less what is done of the present step."""
        whole = self._chain.warmup_left + self._point.steps - self._chain.steps_done
        return whole - 0.99 * self._memo.share_done()

    def finish(self) -> None:
        while (left := self._point.steps - self._chain.steps_done) > 0:
            every = self._run.save_links_every
            most = min(left, every - self._chain.steps_done % every) if every else left
            if rows := self._advance(most):
                self._keep_history(rows)
                if every and self._chain.steps_done % every == 0:
                    self._keep_links()
            self._pause()

    def take_unsaved(self) -> Tables:
        """The rows for a checkpoint. Those of the growing tables are handed out once."""
        tables = {name: np.concatenate(rows) for name, rows in self._unsaved.items() if rows}
        tables[STATE] = self._state() if self._before_step is None else self._before_step
        tables[SUMS] = self._memo.table()
        self._unsaved, self.unsaved_bytes = {HISTORY: [], SAVED_LINKS: []}, 0
        return {Key(*self.key, name): rows for name, rows in tables.items()}

    def _advance(self, most: int) -> list[Row]:
        started, step = time.perf_counter(), self._chain.step
        if self._quick_steps < _QUICK_STEPS_TO_TRUST:
            count, self._before_step = 1, self._state()
        else:
            count = min(most, self._block)
        rows = [row for _ in range(count) if (row := step())]
        self._before_step = None
        self._memo.clear()
        self._block = int(count * _BLOCK_SECONDS / max(time.perf_counter() - started, 1e-6))
        self._quick_steps = self._quick_steps + len(rows) if self._block else 0
        return rows

    def _sum(self, engine: Engine, links: Links, subset: Subset, observables: bool) -> Sums:
        summer = self._leader if self._before_step is None else self._memo
        return summer.sum(engine, links, subset, observables)

    def _poll(self) -> None:
        if self._before_step is not None:
            self._pause()

    def _state(self) -> Table:
        return _record(self._chain.state() | {"warmup_left": np.array(self._chain.warmup_left)})

    def _keep_history(self, rows: list[Row]) -> None:
        last = self._chain.steps_done
        table = np.empty((len(rows), 2 + len(rows[0])))
        table[:, 0], table[:, 1] = self.key[1], np.arange(last - len(rows), last) + 1
        table[:, 2:] = rows
        self._keep(HISTORY, table)

    def _keep_links(self) -> None:
        numbers = {"chain": np.array(self.key[1]), "step": np.array(self._chain.steps_done)}
        self._keep(SAVED_LINKS, _record(numbers | {"links": self._chain.links}))

    def _keep(self, name: str, rows: Table) -> None:
        self._unsaved[name].append(rows)
        self.unsaved_bytes += rows.nbytes


def _record(arrays: Mapping[str, Table]) -> Table:
    """A table of one row, with a field for each array."""
    kind = np.dtype([(name, array.dtype, array.shape) for name, array in arrays.items()])
    return np.array([tuple(arrays.values())], kind)
