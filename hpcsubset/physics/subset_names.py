"""The subset that a name stands for. No other code looks at a subset's name."""

import functools
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.drawn import DrawnSubset
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.reflected import ReflectedSubset
from hpcsubset.physics.subsets import ALL_ROTATIONS, MAX_MEMBERS, RotatedSubset, Subset

KEEP_ACTION = "use the subset none, collective or reflected:N"


@functools.lru_cache(maxsize=64)
def parse_subset(lattice: Lattice, typed: str) -> Subset:
    """The subset of this name on this lattice, under the one spelling of the name."""
    text = re.sub(r"\s", "", typed.lower())
    last = lattice.nt - 1
    match re.sub("[-_]", "", text):
        case "auto":
            return RotatedSubset("auto", lattice, is_automatic=True)
        case "none":
            return RotatedSubset("none", lattice, is_rigid=True, quarks_per_term=1)
        case "collective":
            together = tuple(_temporal_links(lattice)[last].tolist())
            return RotatedSubset(
                "collective", lattice, (together,), is_rigid=True, rotations=(ALL_ROTATIONS,)
            )
        case "tslice":
            return _of_slices("tslice", lattice, [last])
        case "full":
            return _of_slices("full", lattice, range(lattice.nt))
        case "spacetime":
            free = np.flatnonzero(~_spanning_tree(lattice))
            return _of_links("spacetime", lattice, free.tolist(), is_temporal=False)
    if re.fullmatch(r"slices:[0-9]{1,9}(,[0-9]{1,9})*", text):
        slices = sorted(map(int, re.findall(r"\d+", text)))
        if slices[-1] > last or len(set(slices)) < len(slices):
            raise InputError(f"subset {text}: name each slice once, from 0 to {last}")
        return _of_slices("slices:" + ",".join(map(str, slices)), lattice, slices)
    if text.startswith("drawn"):
        budget = _budget(text, "drawn")
        return DrawnSubset(f"drawn:{budget}", lattice, quarks_per_term=1, budget=budget)
    if text.startswith("reflected"):
        budget = _budget(text, "reflected")
        if lattice.dimensions == 1:
            raise InputError(
                f"subset {text}: a reflection needs plaquettes, and the lattice {lattice} has "
                "none: use full or drawn"
            )
        return ReflectedSubset(
            f"reflected:{budget}", lattice, is_temporal=False, quarks_per_term=1, budget=budget
        )
    raise InputError(
        f"unknown subset {typed!r}: use auto, none, collective, tslice, full, spacetime, "
        "slices:2,5, drawn:1e5 or reflected:1e5"
    )


def _budget(text: str, kind: str) -> int:
    """Of `drawn:59049`, `drawn:1e5` or `drawn:9^5`."""
    number = r"([0-9_]{1,30}|[0-9]{1,9}(?:\.[0-9]{1,18})?e\+?[0-9]{1,2})"
    if found := re.fullmatch(rf"{kind}:(?=[0-9]){number}(?:(?:\^|\*\*)([0-9]{{1,2}}))?", text):
        base = Decimal(found[1].replace("_", ""))
        if base == int(base) and 1 <= (budget := int(base) ** int(found[2] or 1)) <= MAX_MEMBERS:
            return int(budget)
    raise InputError(
        f"subset {text!r}: give the most members as a whole number from 1 to 3^39, as in {kind}:1e5"
    )


def _of_links(name: str, lattice: Lattice, links: list[int], is_temporal: bool = True) -> Subset:
    groups = tuple((link,) for link in links)
    rotations = (ALL_ROTATIONS,) * len(groups)
    return RotatedSubset(name, lattice, groups, is_temporal=is_temporal, rotations=rotations)


def _of_slices(name: str, lattice: Lattice, slices: Iterable[int]) -> Subset:
    """One link stays fixed on all of these slices but the last."""
    temporal, (*earlier, last) = _temporal_links(lattice), slices
    return _of_links(
        name, lattice, [*temporal[earlier, 1:].ravel().tolist(), *temporal[last].tolist()]
    )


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
