"""The ranks that share one subset: the first leads, and the others sum what it tells them to."""

import functools
from typing import Literal, NamedTuple, Protocol

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.gradient import MemberGradient
from hpcsubset.engines.sums import Sums, empty_total
from hpcsubset.parallel import signals
from hpcsubset.parallel.summation import leading, serve
from hpcsubset.parallel.world import Communicator
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links

_ITEMS_A_ROUND = 3  # for each rank; an item takes up to half a second


class _ForceRound(NamedTuple):
    model: Model
    isa: str
    arguments: tuple[Links, float, float, float]  # of MemberGradient.force, but for the item
    items: range

    def share(self, group: Communicator) -> tuple[list[Links], int]:
        """This rank's parts of the force, and any stop signal that it has caught."""
        gradient, count = member_gradient(self.model, self.isa), len(self.items)
        own = self.items[count * group.rank // group.size : count * (group.rank + 1) // group.size]
        return [gradient.force(*self.arguments, item) for item in own], signals.received()


_Order = _ForceRound | Literal["serve", "leave"]

member_gradient = functools.lru_cache(maxsize=1)(MemberGradient)


class Pause(Protocol):
    def __call__(self, signal: int = 0) -> None:
        """Called between pieces of work, with any stop signal of the crew. May raise."""


class Crew:
    """The leader's side. Parts are added in item order, so the ranks do not change a bit."""

    def __init__(self, group: Communicator, pause: Pause) -> None:
        self._group = group
        self.pause = pause

    def sum(self, engine: Engine, links: Links) -> Sums:
        total = empty_total()
        self._group.broadcast("serve")
        with leading(self._group) as leader:
            for _ in leader.rounds(engine, links, engine.model.subset, False, total):
                self.pause(leader.signal())
        return Sums.from_row(total)

    def force(
        self, model: Model, isa: str, links: Links, mu: float, ratio: float, log_abs_mean: float
    ) -> Links:
        items, step = range(member_gradient(model, isa).items), _ITEMS_A_ROUND * self._group.size
        total = np.zeros_like(links)
        for first in items[::step]:
            order = _ForceRound(model, isa, (links, mu, ratio, log_abs_mean), items[first:][:step])
            shares = self._group.gather(self._group.broadcast(order).share(self._group))
            for parts, _ in shares:
                for part in parts:
                    total += part
            self.pause(max(signal for _, signal in shares))
        return total

    def signal(self) -> int:
        """A stop signal that any rank of the crew has caught, or 0."""
        self._group.broadcast("serve")
        with leading(self._group) as leader:
            return leader.signal()

    def dismiss(self) -> None:
        self._group.broadcast("leave")


def follow(group: Communicator) -> None:
    """The other ranks' side, until the leader dismisses them."""
    order: _Order = "leave"
    while (order := group.broadcast(order)) != "leave":
        if isinstance(order, _ForceRound):
            group.gather(order.share(group))
        else:
            serve(group)
