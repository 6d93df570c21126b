"""The engines that visit the members one by one: `lu`, which is the reference, and `rank6`."""

from typing import ClassVar

import numpy as np

from hpcsubset.engines import dense
from hpcsubset.engines.base import Engine
from hpcsubset.engines.sums import Rows
from hpcsubset.kernels.members import LuSum, Rank6Sum
from hpcsubset.physics.gauge import plaquette_links
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset

_ITEM_COST = 2**22  # complex multiply-adds: a few milliseconds
_UPDATES_PER_INVERSE = 27  # at least, or an item would be spent on its first member


class LuEngine(Engine):
    """A pivoted LU of each member. A work item is a run of consecutive members."""

    name = "lu"
    kernel: ClassVar[type[LuSum]] = LuSum

    def __init__(self, model: Model, isa: str | None = None) -> None:
        super().__init__(model, isa)
        item_members = 1
        while item_members < model.subset.members and self.cost(3 * item_members) <= _ITEM_COST:
            item_members *= 3
        self._items = model.subset.members // item_members
        groups = np.array(model.subset.groups or np.empty((0, 1)), np.int32)
        self._sum = self.kernel(
            model, dense.DenseDirac(model), groups, plaquette_links(model.lattice), item_members
        )

    @classmethod
    def objection(cls, model: Model) -> str | None:
        return dense.size_objection(model) or super().objection(model)

    def cost(self, members: int) -> int:
        """Roughly, the complex multiply-adds for so many consecutive members."""
        halves, size = dense.shape(self.model)
        return members * halves * (size**3 // 3 + 20 * size**2)

    def items(self, subset: Subset) -> int:
        return self._items

    def load(self, links: Links, subset: Subset, observables: bool) -> None:
        self._sum.load(links, observables)

    def sum_items(self, first: int, stop: int) -> Rows:
        return self._sum.sum_items(first, stop)


class Rank6Engine(LuEngine):
    """Bloch and Bruckmann's Gray code with rank-6 updates. Each item starts with a new inverse."""

    name = "rank6"
    kernel = Rank6Sum

    def cost(self, members: int) -> int:
        halves, size = dense.shape(self.model)
        return max(0, members - _UPDATES_PER_INVERSE) * halves * 6 * size**2
