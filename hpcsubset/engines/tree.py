"""The `tree` engine: nested updates that shrink with depth, in SIMD lanes. See docs/tree.md."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.sums import Rows
from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.gauge import plaquette_links
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset

if TYPE_CHECKING:
    from hpcsubset.kernels.tree_baseline import Tree

MAX_VOLUME = 4096  # the root's dense matrix then takes up to 7 GB


def kernel(isa: str) -> ModuleType:
    """The build for this instruction set, which the CPU must have."""
    return import_module(f"hpcsubset.kernels.tree_{isa}")


class TreeEngine(Engine):
    name = "tree"

    def __init__(self, model: Model, isa: str | None = None) -> None:
        super().__init__(model, isa)
        lattice = model.lattice
        self._tree: Tree = kernel(self.isa).Tree(
            lattice.nt,
            lattice.parity,
            lattice.forward,
            lattice.backward,
            plaquette_links(lattice),
            *hop_factors(model),
            model.mass,
            model.beta,
            model.flavours,
            free_sites(model),
        )

    @classmethod
    def objection(cls, model: Model) -> str | None:
        if model.subset.is_rigid or not model.subset.is_temporal:
            return f"does not sum the subset {model.subset}: use the engine auto, lu or rank6"
        if model.lattice.volume > MAX_VOLUME:
            return f"stops at {MAX_VOLUME} sites: take a smaller lattice"
        return super().objection(model)

    def items(self, subset: Subset) -> int:
        return self._tree.items

    def load(self, links: Links, subset: Subset, observables: bool) -> None:
        self._tree.load(links, observables)

    def sum_items(self, first: int, stop: int) -> Rows:
        return self._tree.sum_items(first, stop)


def free_sites(model: Model) -> list[tuple[int, bool, bool]]:
    """Each even site with a free temporal link, and whether those ahead and behind it are free.

    Sites with two come first: the kernel walks them last, where nine options share the most work.
    """
    lattice = model.lattice
    free = {link // lattice.dimensions for (link,) in model.subset.groups}
    sites = [
        (site, site in free, int(lattice.backward[site, 0]) in free)
        for site in np.flatnonzero(lattice.parity == 0).tolist()
    ]
    return sorted((site for site in sites if any(site[1:])), key=lambda site: not all(site[1:]))
