"""Centre subsets as data: the groups of links that rotate together.

Links that a Z3 gauge transformation can hold fixed belong to no group, so the 3^(groups) members
are distinct.
"""

import re

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice

Groups = tuple[tuple[int, ...], ...]

NAMED = ("none", "collective", "tslice", "full", "spacetime")


def clean_name(lattice: Lattice, subset: str) -> str:
    """The one spelling of `subset`, which must exist on this lattice."""
    name = re.sub(r"\s", "", str(subset).lower())
    if (bare := re.sub("[-_]", "", name)) in NAMED:
        return bare
    if not re.fullmatch(r"slices:[0-9]{1,9}(,[0-9]{1,9})*", name):
        raise InputError(f"unknown subset {subset!r}: use {', '.join(NAMED)} or slices:2,5")
    slices = sorted(_rotated_slices(lattice, name))
    if slices[-1] >= lattice.nt or len(set(slices)) < len(slices):
        raise InputError(f"subset {name}: name each slice once, from 0 to {lattice.nt - 1}")
    return "slices:" + ",".join(map(str, slices))


def group_count(lattice: Lattice, subset: str) -> int:
    """The number of groups, without building them."""
    if subset in ("none", "collective"):
        return int(subset == "collective")
    if subset == "spacetime":
        return lattice.volume * (lattice.dimensions - 1) + 1
    return (lattice.spatial_volume - 1) * len(_rotated_slices(lattice, subset)) + 1


def groups(lattice: Lattice, subset: str) -> Groups:
    """The link numbers in each group."""
    if subset == "none":
        return ()
    numbers = np.arange(lattice.volume * lattice.dimensions).reshape(lattice.volume, -1)
    temporal = numbers[:, 0].reshape(lattice.nt, -1)
    if subset == "collective":
        return (tuple(temporal[-1].tolist()),)
    if subset == "spacetime":
        free = numbers[~_spanning_tree(lattice)]
    else:
        *earlier, last = _rotated_slices(lattice, subset)
        free = np.concatenate([temporal[earlier, 1:].ravel(), temporal[last]])
    return tuple((link,) for link in free.tolist())


def _rotated_slices(lattice: Lattice, subset: str) -> list[int]:
    if subset == "full":
        return list(range(lattice.nt))
    if subset == "tslice":
        return [lattice.nt - 1]
    return [int(t) for t in subset.removeprefix("slices:").split(",")]


def _spanning_tree(lattice: Lattice) -> np.ndarray:
    """Shape (V, d): the V - 1 links that the axial gauge fixes."""
    x = lattice.coordinates
    return np.stack(
        [(x[:, nu] < n - 1) & ~x[:, nu + 1 :].any(axis=1) for nu, n in enumerate(lattice.extents)],
        axis=1,
    )
