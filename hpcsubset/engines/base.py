"""The interface of every engine, and the sum over a whole subset in one process."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.sums import (
    Canonical,
    Extras,
    Rows,
    Sums,
    accumulate,
    empty_total,
)
from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import MAX_MEMBERS, Subset

_ITEMS_AT_ONCE = 64


class Engine(ABC):
    """Cuts the subsets of one model into work items, and sums any range of them.

    The items depend on the model and the subset alone, and an item's row does not depend on which
    others were summed before it. An item takes a second at most, so a job can stop between two.
    """

    name: ClassVar[str]
    has_abs_mean: ClassVar[bool] = True  # only an engine that visits the members has it
    has_canonical: ClassVar[bool] = False  # whether `canonical` gives a result
    proposal: ClassVar[str] = "phase-quenched"  # that its chains take unless another is named

    def __init__(self, model: Model, isa: str | None = None) -> None:
        if reason := self.objection(model):
            raise InputError(f"the {self.name} engine {reason}")
        self.model = model
        self.isa = instruction_sets.choose(isa)

    @classmethod
    def objection(cls, model: Model) -> str | None:
        """Why this engine cannot sum `model`, as the rest of a sentence. Allocates nothing."""
        if reason := model.unsupported("mu", "mass", "beta", "flavours", "boundary", "subset"):
            return reason
        if model.subset.members > MAX_MEMBERS:
            return (
                f"would visit 3^{len(model.subset.groups)} members, past the limit of 3^39: "
                "take a smaller subset or lattice"
            )
        return None

    @classmethod
    def bytes_needed(cls, model: Model, extras: Extras) -> int:
        """The most memory that a sum holds, where that can matter."""
        return 0

    @classmethod
    @abstractmethod
    def seconds(cls, model: Model, extras: Extras) -> tuple[float, float]:
        """For the cost model: of what a sum needs once, and of each member."""

    @abstractmethod
    def items(self, subset: Subset) -> int:
        """How many work items this subset is cut into."""

    @abstractmethod
    def load(self, links: Links, subset: Subset, extras: Extras) -> None:
        """Take the subset that `sum_items` is to sum, and a copy of its field."""

    @abstractmethod
    def sum_items(self, first: int, stop: int) -> Rows:
        """Shape (stop - first, WIDTH): what each of these items adds to the subset's means."""

    def canonical(self, links: Links) -> Canonical | None:
        """The canonical weights, from an engine that has them without a Fourier transform."""
        return None


Summation = Callable[[Engine, Links, Subset, Extras], Sums]
"""Sums every item of (engine, links, subset, extras), alone or with other ranks."""


def sum_alone(engine: Engine, links: Links, subset: Subset, extras: Extras) -> Sums:
    """The `Summation` of a single process."""
    engine.load(links, subset, extras)
    if (items := engine.items(subset)) == 1:
        return Sums.from_row(engine.sum_items(0, 1))
    total = empty_total()
    for first in range(0, items, _ITEMS_AT_ONCE):
        accumulate(total, engine.sum_items(first, min(first + _ITEMS_AT_ONCE, items)))
    return Sums.from_row(total)
