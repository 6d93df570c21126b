"""Centre subsets as values: the groups of links that rotate, and how far each may.

Links that a Z3 gauge transformation can hold fixed belong to no group, so the members are distinct.
Only `parse_subset` looks at a subset's name. All other code asks for its properties.
"""

import functools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice

ALL_ROTATIONS = (0, 1, 2)
MAX_MEMBERS = 3**39  # the most that a 64-bit counter holds


@dataclass(frozen=True)
class Subset:
    """A member multiplies each group of links by one of the powers of omega allowed for it."""

    name: str
    groups: tuple[tuple[int, ...], ...] = field(default=(), repr=False)  # of link numbers
    rotations: tuple[tuple[int, ...], ...] = field(default=(), repr=False)  # 0 comes first
    is_rigid: bool = False  # it rotates nothing, or one time slice as a whole
    is_temporal: bool = True  # it rotates no spatial link
    quarks_per_term: int = 3  # 1 unless the collective rotation removes the triality
    budget: int = 0  # the most members of a subset that is drawn anew for each field
    is_automatic: bool = False  # it stands for one that a run has yet to choose

    def __str__(self) -> str:
        return self.name

    @property
    def is_drawn(self) -> bool:
        return self.budget > 0

    @functools.cached_property
    def members(self) -> int:
        return math.prod(map(len, self.rotations))

    @property
    def most_members(self) -> int:
        """In any step of a chain."""
        return self.budget or self.members

    def check_named(self) -> None:
        if self.is_automatic:
            raise InputError("only a run chooses the subset auto: name one here, such as tslice")


@functools.lru_cache(maxsize=64)
def parse_subset(lattice: Lattice, typed: str) -> Subset:
    """The subset of this name on this lattice, under the one spelling of the name."""
    text = re.sub(r"\s", "", typed.lower())
    last = lattice.nt - 1
    match re.sub("[-_]", "", text):
        case "auto":
            return Subset("auto", is_automatic=True)
        case "none":
            return Subset("none", is_rigid=True, quarks_per_term=1)
        case "collective":
            together = tuple(_temporal_links(lattice)[last].tolist())
            return Subset("collective", (together,), (ALL_ROTATIONS,), is_rigid=True)
        case "tslice":
            return _of_slices("tslice", lattice, [last])
        case "full":
            return _of_slices("full", lattice, range(lattice.nt))
        case "spacetime":
            free = np.flatnonzero(~_spanning_tree(lattice))
            return _of_links("spacetime", free.tolist(), is_temporal=False)
    if re.fullmatch(r"slices:[0-9]{1,9}(,[0-9]{1,9})*", text):
        slices = sorted(map(int, re.findall(r"\d+", text)))
        if slices[-1] > last or len(set(slices)) < len(slices):
            raise InputError(f"subset {text}: name each slice once, from 0 to {last}")
        return _of_slices("slices:" + ",".join(map(str, slices)), lattice, slices)
    if text.startswith("drawn"):
        budget = _budget(text)
        return Subset(f"drawn:{budget}", quarks_per_term=1, budget=budget)
    raise InputError(
        f"unknown subset {typed!r}: use auto, none, collective, tslice, full, spacetime, "
        "slices:2,5 or drawn:1e5"
    )


def _budget(text: str) -> int:
    """Of `drawn:59049`, `drawn:1e5` or `drawn:9^5`."""
    number = r"([0-9_]{1,30}|[0-9]{1,9}(?:\.[0-9]{1,18})?e\+?[0-9]{1,2})"
    if found := re.fullmatch(rf"drawn:(?=[0-9]){number}(?:(?:\^|\*\*)([0-9]{{1,2}}))?", text):
        base = Decimal(found[1].replace("_", ""))
        if base == int(base) and 1 <= (budget := int(base) ** int(found[2] or 1)) <= MAX_MEMBERS:
            return int(budget)
    raise InputError(
        f"subset {text!r}: give the most members as a whole number from 1 to 3^39, as in drawn:1e5"
    )


def _of_links(name: str, links: list[int], is_temporal: bool = True) -> Subset:
    groups = tuple((link,) for link in links)
    return Subset(name, groups, (ALL_ROTATIONS,) * len(groups), is_temporal=is_temporal)


def _of_slices(name: str, lattice: Lattice, slices: Iterable[int]) -> Subset:
    """One link stays fixed on all of these slices but the last."""
    temporal, (*earlier, last) = _temporal_links(lattice), slices
    return _of_links(name, [*temporal[earlier, 1:].ravel().tolist(), *temporal[last].tolist()])


def _temporal_links(lattice: Lattice) -> np.ndarray:
    """Shape (Nt, Vs)."""
    return lattice.dimensions * np.arange(lattice.volume).reshape(lattice.nt, -1)


def _spanning_tree(lattice: Lattice) -> np.ndarray:
    """Shape (V, d): the V - 1 links that the axial gauge fixes."""
    x = lattice.coordinates
    return np.stack(
        [(x[:, nu] < n - 1) & ~x[:, nu + 1 :].any(axis=1) for nu, n in enumerate(lattice.extents)],
        axis=1,
    )
