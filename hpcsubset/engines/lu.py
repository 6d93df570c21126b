"""The engines that visit the members one by one: `lu`, which is the reference, and `rank6`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hpcsubset.engines import dense, instruction_sets
from hpcsubset.engines.base import Engine
from hpcsubset.engines.sums import Extras, Rows, Sums, accumulate, empty_total, loops_and_slopes
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import RotatedSubset, Subset

if TYPE_CHECKING:
    from hpcsubset.kernels.dense_baseline import Members

# A stopped run keeps its finished items, so a subset must always be cut in the same way.
_ITEM_COST = 2**22  # complex multiply-adds: a few milliseconds
_UPDATES_PER_INVERSE = 27  # at least, or an item would be spent on its first member


class LuEngine(Engine):
    """A pivoted LU of each member. A work item is a run of consecutive members."""

    name = "lu"
    updates: ClassVar[bool] = False
    allowed_loss: ClassVar[float] = dense.ALLOWED_LOSS

    def __init__(self, model: Model, isa: str | None = None) -> None:
        super().__init__(model, isa)
        self._sum: Members = instruction_sets.kernel("dense", self.isa).Members(
            dense.operator(model, self.isa, self.allowed_loss),
            model.beta,
            model.flavours,
            self.updates,
        )
        self._subset: Subset | None = None  # the one that the kernel holds
        self._items = 0
        self._sum_items: Callable[[int, int], Rows] = self._sum.sum_items

    @classmethod
    def objection(cls, model: Model) -> str | None:
        return dense.size_objection(model) or super().objection(model)

    @classmethod
    def bytes_needed(cls, model: Model, extras: Extras) -> int:
        return dense.matrix_bytes(model, cls.allowed_loss) * (
            2 if extras & Extras.SLOPES or cls.updates else 1
        )

    @classmethod
    def seconds(cls, model: Model, extras: Extras) -> tuple[float, float]:
        lattice = model.lattice
        inverse = (0.7e-9 if model.mass else 1.4e-9) * lattice.volume**2 * dense.band(model)
        return 0.0, 4.5e-7 * lattice.volume * lattice.dimensions + inverse / (
            1 if extras & Extras.SLOPES else 3
        )

    def cost(self, members: int) -> int:
        """Roughly, the complex multiply-adds for so many consecutive members."""
        halves, size = dense.shape(self.model)
        return members * halves * (size**3 // 3 + 20 * size**2)

    def items(self, subset: Subset) -> int:
        if subset is self._subset:
            return self._items
        return -(-subset.members // self._item_members(subset))

    def load(self, links: Links, subset: Subset, extras: Extras) -> None:
        if subset is not self._subset:
            self._subset, size = None, self._item_members(subset)
            if isinstance(subset, RotatedSubset):
                self._sum.select(subset.groups, subset.rotations, subset.has_draw, size)
            else:
                self._sum.select((), (), True, 1)
            self._subset, self._items = subset, -(-subset.members // size)
        if isinstance(subset, RotatedSubset):
            self._sum.load(links, *loops_and_slopes(extras))
            self._sum_items = self._sum.sum_items
        else:
            field = links.copy()
            self._sum_items = partial(self._listed, subset, field, subset.options(field), extras)

    def sum_items(self, first: int, stop: int) -> Rows:
        return self._sum_items(first, stop)

    def _listed(
        self,
        subset: Subset,
        links: Links,
        options: list[Links],
        extras: Extras,
        first: int,
        stop: int,
    ) -> Rows:
        """For a subset that the kernel cannot list by itself: load each member's field."""
        rows, size = np.tile(empty_total(), (stop - first, 1)), self._item_members(subset)
        for row, start in zip(rows, range(first * size, stop * size, size), strict=True):
            choices = subset.choices(np.arange(start, min(start + size, subset.members)))
            for member in subset.fields(links, options, choices):
                self._sum.load(member, *loops_and_slopes(extras))
                accumulate(row, self._sum.sum_items(0, 1))
        rows[:, Sums._fields.index("abs_mean") :] /= subset.members
        return rows

    def _item_members(self, subset: Subset) -> int:
        """An item of rotations takes all those of the first few groups."""
        if not isinstance(subset, RotatedSubset):
            return max(1, _ITEM_COST // self.cost(1))
        members = 1
        for rotations in subset.rotations:
            if self.cost(members * len(rotations)) > _ITEM_COST:
                break
            members *= len(rotations)
        return members


class Rank6Engine(LuEngine):
    """Bloch and Bruckmann's Gray code with rank-6 updates. Each item starts with a new inverse."""

    name = "rank6"
    updates = True
    allowed_loss = 1  # the updates lose digits of their own

    @classmethod
    def objection(cls, model: Model) -> str | None:
        if not isinstance(model.subset, RotatedSubset):
            return f"does not sum the subset {model.subset}: use the engine auto, tree or lu"
        return super().objection(model)

    @classmethod
    def seconds(cls, model: Model, extras: Extras) -> tuple[float, float]:
        update = 1e-6 + (3e-8 if model.mass else 6e-9) * model.lattice.volume**2
        return super().seconds(model, Extras.ALL)[1], update

    def cost(self, members: int) -> int:
        halves, size = dense.shape(self.model)
        return max(0, members - _UPDATES_PER_INVERSE) * halves * 6 * size**2
