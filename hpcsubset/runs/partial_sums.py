"""The sums of a step in progress, so that a resume does no finished work item again.

A step depends on the chain's state alone. A resume therefore repeats it from its beginning, and
answers the sums that it asks for from this memo, as far as that reaches.
"""

from collections.abc import Callable

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.sums import WIDTH, Sums, empty_total
from hpcsubset.parallel.summation import Leader
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset
from hpcsubset.storage.runs.layout import Table
from hpcsubset.version import VERSION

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


class PartialSums:
    """Calls `pause` between rounds of items, whenever `table()` is fit to be saved."""

    def __init__(self, leader: Leader, pause: Callable[[], None], saved: Table | None) -> None:
        self._leader, self._pause = leader, pause
        self._sums: list[np.void] = []
        if saved is not None and saved.dtype == _SUM:
            self._sums = list(saved.copy())
        self._asked = 0

    def table(self) -> Table:
        return np.array(self._sums, _SUM)

    def share_done(self) -> float:
        """Of the step, as a guess: only its first sum counts."""
        return float(self._sums[0]["items_done"] / self._sums[0]["items"]) if self._sums else 0.0

    def clear(self) -> None:
        self._sums, self._asked = [], 0

    def sum(self, engine: Engine, links: Links, subset: Subset, observables: bool) -> Sums:
        """A `Summation`."""
        entry = self._entry(
            (VERSION.encode(), engine.items(subset), observables), _fingerprint(links)
        )
        total, first = entry["total"].copy(), int(entry["items_done"])
        if engine.items(subset) == 1 and first == 0:
            total = self._leader.sum(engine, links, subset, observables).to_row()
            rounds = iter([1])
        else:
            rounds = self._leader.rounds(engine, links, subset, observables, total, first)
        for done in rounds:
            entry["total"], entry["items_done"] = total, done
            self._pause()
        return Sums.from_row(total)

    def _entry(self, kind: tuple[bytes, int, bool], fingerprint: float) -> np.void:
        """The saved entry for the step's next sum if it is of that sum, else a new one."""
        place, self._asked = self._asked, self._asked + 1
        if place < len(self._sums):
            saved = self._sums[place]
            if saved.item()[:3] == kind and abs(saved["fingerprint"] - fingerprint) < _ROUNDING:
                return saved
        self._sums[place:] = np.array([(*kind, fingerprint, 0, empty_total())], _SUM)
        return self._sums[place]


def _fingerprint(links: Links) -> float:
    """A weighted mean of the entries, which any move changes by far more than rounding does."""
    entries = np.ascontiguousarray(links).view(np.float64).ravel()
    return float(np.mean(entries * np.sin(np.arange(1, entries.size + 1))))
