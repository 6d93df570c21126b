"""Subsets as values: groups of links, and the options that a member has for each group.

A kind of subset is a subclass here or beside this file, and a case in subset_names.py. The chain,
the measurements and the files know no kind.
"""

import functools
import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import CENTRE, Links

ALL_ROTATIONS = (0, 1, 2)
MAX_MEMBERS = 3**39  # the most that a 64-bit counter holds

Draw = NDArray[np.uint8]
"""What was drawn for one field, as a code for each site. Shape (Nt, N1, ...)."""

Choices = NDArray[np.intp]
"""The option that each member takes for each group. Shape (members, groups)."""


@dataclass(frozen=True)
class Subset(ABC):
    """A member takes one option for each group of links. Option 0 leaves the group as it is."""

    name: str
    lattice: Lattice = field(repr=False)
    groups: tuple[tuple[int, ...], ...] = field(default=(), repr=False)  # of link numbers
    is_rigid: bool = False  # it changes nothing, or rotates one time slice as a whole
    is_temporal: bool = True  # it changes no spatial link
    quarks_per_term: int = 3  # 1 unless the collective rotation removes the triality
    budget: int = 0  # the most members of a subset that is drawn anew for each field
    is_automatic: bool = False  # it stands for one that a run has yet to choose

    def __str__(self) -> str:
        return self.name

    @property
    def has_draw(self) -> bool:
        """Whether it is a drawn or reflected one. All members get the field's gauge factor."""
        return self.budget > 0

    @property
    def keeps_action(self) -> bool:
        """Whether all members have the same plaquette, so that a run can be reweighted in beta."""
        return self.is_rigid

    @property
    @abstractmethod
    def members(self) -> int: ...

    @property
    def most_members(self) -> int:
        """In any step of a chain."""
        return self.budget or self.members

    @abstractmethod
    def options(self, links: Links) -> list[Links]:
        """For each group, its links in each option: shape (options, links, 3, 3)."""

    @abstractmethod
    def choices(self, numbers: NDArray[np.int64]) -> Choices:
        """Those of the members with these numbers. Member 0 takes option 0 everywhere."""

    def fields(self, links: Links, options: list[Links], choices: Choices) -> Links:
        """The members that make these choices among the `options` of `links`, along a new axis."""
        fields = np.repeat(links.reshape(1, -1, 3, 3), len(choices), axis=0)
        for group, variants, column in zip(self.groups, options, choices.T, strict=True):
            fields[:, group] = variants[column]
        return fields.reshape(-1, *links.shape)

    def check_named(self) -> None:
        if self.is_automatic:
            raise InputError("only a run chooses the subset auto: name one here, such as tslice")

    def draw(self, links: Links, beta: float, rng: np.random.Generator) -> Self:
        """The subset to sum for this field. A fixed one is returned as it is."""
        self.check_named()
        return self

    def ordered(self, links: Links) -> Self:
        """This draw in the order in which its phases cancel best. Its members agree on that."""
        return self

    def encode(self) -> Draw:
        """What `draw` chose, for a file."""
        raise NotImplementedError

    def decode(self, draw: Draw) -> Self:
        """The inverse of `encode`. Raises ValueError for codes that it never gives."""
        raise NotImplementedError

    def stored(self, draw: ArrayLike | None) -> Self:
        """The subset of a field that was kept with this draw, or with none."""
        if not self.has_draw:
            return self
        if draw is None:
            raise InputError(
                f"the subset {self} is drawn in a run, and only its run file has the draw: "
                "take the links from there, or name a fixed subset"
            )
        codes = np.asarray(draw)
        if codes.shape == self.lattice.extents and np.isin(codes, range(256)).all():
            with suppress(ValueError):
                if (subset := self.decode(codes.astype(np.uint8))).members <= self.budget:
                    return subset
        raise InputError(f"the draw is not one of {self} on {self.lattice}: use its run's")


@dataclass(frozen=True)
class RotatedSubset(Subset):
    """An option multiplies its group by a power of omega.

    Links that a Z3 gauge transformation can hold fixed belong to no group, so the members of a
    fixed subset are distinct.
    """

    rotations: tuple[tuple[int, ...], ...] = field(default=(), repr=False)  # 0 comes first

    @functools.cached_property
    def members(self) -> int:
        return math.prod(len(powers) for powers in self.rotations)

    def choices(self, numbers: NDArray[np.int64]) -> Choices:
        counts = [1, *(len(powers) for powers in self.rotations)]
        return np.stack(np.unravel_index(numbers, counts), axis=1)[:, 1:]

    def options(self, links: Links) -> list[Links]:
        flat = links.reshape(-1, 3, 3)
        return [
            CENTRE[list(powers), None, None, None] * flat[list(group)]
            for group, powers in zip(self.groups, self.rotations, strict=True)
        ]
