"""The `tree` engine: nested updates that shrink with depth. See docs/internals/tree.md."""

from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.base import Engine
from hpcsubset.engines.dense import band, places
from hpcsubset.engines.instruction_sets import kernel
from hpcsubset.engines.sums import Extras, Rows, loops_and_slopes
from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.gauge import plaquette_links
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.reflected import ReflectedSubset, level_sizes
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import RotatedSubset, Subset

if TYPE_CHECKING:
    from hpcsubset.kernels.tree_baseline import Tree

MAX_VOLUME = 4096
_BYTES_BELOW_THE_ROOT = 10**7  # by measurement
_BYTES_PER_SITE_PAIR = 40_000  # of a reflected subset, in the eight lanes of all levels


class TreeEngine(Engine):
    name = "tree"

    def __init__(self, model: Model, isa: str | None = None) -> None:
        super().__init__(model, isa)
        lattice = model.lattice
        self._tree: Tree = kernel("tree", self.isa).Tree(
            lattice.nt,
            places(lattice),
            lattice.parity,
            lattice.forward,
            lattice.backward,
            plaquette_links(lattice),
            *hop_factors(model),
            model.mass,
            model.beta,
            model.flavours,
        )
        self._subset: Subset | None = None  # the last one loaded
        self._items = 0

    @classmethod
    def objection(cls, model: Model) -> str | None:
        subset = model.subset
        if subset.is_rigid or not (subset.is_temporal or isinstance(subset, ReflectedSubset)):
            return f"does not sum the subset {model.subset}: use the engine auto, lu or rank6"
        if model.lattice.volume > MAX_VOLUME:
            return f"stops at {MAX_VOLUME} sites: take a smaller lattice"
        return super().objection(model)

    @classmethod
    def bytes_needed(cls, model: Model, extras: Extras) -> int:
        """A bare sum has one matrix at its root. Derivatives add one, and one more each.

        The order is 3V/2, but 3V on an ill-conditioned field with a mass or with reflections.
        """
        sites = sum(_level_sizes(model))
        order = 3 * model.lattice.volume // (1 if model.mass or sites else 2) + 3 * sites
        matrices = 1 + bool(extras & Extras.SLOPES) * (3 if model.mass else 2)
        return matrices * 16 * order**2 + _BYTES_BELOW_THE_ROOT + _BYTES_PER_SITE_PAIR * sites**2

    @classmethod
    def seconds(cls, model: Model, extras: Extras) -> tuple[float, float]:
        volume, share = model.lattice.volume, 1 if extras & Extras.SLOPES else 1 / 3
        root = (2e-5 + 4e-6 * volume + 0.95e-9 * volume**2 * band(model)) * (
            1.4 if model.mass else 1
        )
        if sizes := _level_sizes(model):
            border = (2.5e-6 if model.mass else 1.3e-6) * volume * sum(sizes)
            serial = 6e-4 * model.lattice.dimensions + share * (root + border)
            return serial, share * 0.9e-9 * _products(sizes)
        # Drawn and full subsets rotate both links of most sites, which is the fastest path.
        has_pairs = model.subset.has_draw or len(model.subset.groups) >= volume / 2
        return share * root, share * (8e-8 if model.mass else 4e-8) * (1 if has_pairs else 2.7)

    def items(self, subset: Subset) -> int:
        if subset is self._subset:
            return self._items
        if isinstance(subset, ReflectedSubset):
            return self._tree.count_reflected_items(subset.level_count)
        return self._tree.count_items(free_sites(self.model.lattice, subset))

    def load(self, links: Links, subset: Subset, extras: Extras) -> None:
        if isinstance(subset, ReflectedSubset):
            self._subset, reflected = None, subset.reflect(links)
            lines = _polyakov_tables(subset, links, reflected) if extras & Extras.POLYAKOV else []
            self._tree.select_reflected(_levels(subset), reflected.ravel(), lines)
        elif subset is not self._subset:
            sites = free_sites(self.model.lattice, subset)
            self._tree.select(sites, subset.has_draw)
            self._subset, self._items = subset, self._tree.count_items(sites)
        self._tree.load(links, *loops_and_slopes(extras))

    def sum_items(self, first: int, stop: int) -> Rows:
        return self._tree.sum_items(first, stop)

    def log_weights(
        self, links: Links, subset: ReflectedSubset
    ) -> Iterator[NDArray[np.complex128]]:
        """ln w of all members in the order of their numbers, one item at a time."""
        self.load(links, subset, Extras.NONE)
        return map(self._tree.log_weights, range(self.items(subset)))


def free_sites(lattice: Lattice, subset: Subset) -> list[tuple[int, int, int]]:
    """Each even site with a free temporal link, and the rotations of its links ahead and behind.

    Bit k of a link's rotations stands for omega^k. Sites with more options come first: the kernel
    walks them last, where their options share the most work.
    """
    assert isinstance(subset, RotatedSubset)
    rotations: dict[int, list[int]] = {}
    for (link,), powers in zip(subset.groups, subset.rotations, strict=True):
        tail = link // lattice.dimensions
        is_behind = int(lattice.parity[tail])
        site = int(lattice.forward[tail, 0]) if is_behind else tail
        rotations.setdefault(site, [1, 1])[is_behind] = sum(1 << power for power in powers)
    sites = [(site, ahead, behind) for site, (ahead, behind) in sorted(rotations.items())]
    return sorted(sites, key=lambda site: -site[1].bit_count() * site[2].bit_count())


def _level_sizes(model: Model) -> tuple[int, ...]:
    """Empty unless the subset is a reflected one."""
    subset = model.subset
    return level_sizes(model.lattice, subset.budget) if isinstance(subset, ReflectedSubset) else ()


def _products(sizes: tuple[int, ...]) -> float:
    """The complex products per member of a reflected subset's weight, without derivatives."""
    total, below = 0.0, 0
    for level, size in enumerate(sizes):
        blocks = range(2 * below, 2 * below + size)
        total += sum(27 * (n * n + n - 2 * below) + 40 for n in blocks) / 2**level
        below += size
    return total


def _in_lines(subset: ReflectedSubset) -> list[tuple[int, int]]:
    """The spatial place and the time of each site, in the order of their bits in the kernel."""
    volume = subset.lattice.spatial_volume
    return sorted((site % volume, site // volume) for site in subset.sites)


def _levels(subset: ReflectedSubset) -> list[tuple[int, list[tuple[int, int]]]]:
    """For each level, the bits of the sites that it reflects, and its own sites with their bits."""
    volume = subset.lattice.spatial_volume
    bits = {t * volume + x: 1 << place for place, (x, t) in enumerate(_in_lines(subset))}
    sites = list(zip(subset.sites, subset.levels, subset.switches, strict=True))
    return [
        (
            sum(bits[site] for site, _, switches in sites if switches >> level & 1),
            [(site, bits[site]) for site, own, _ in sites if own == level],
        )
        for level in range(subset.level_count)
    ]


def _polyakov_tables(
    subset: ReflectedSubset, links: Links, reflected: Links
) -> list[tuple[int, NDArray[np.complex128]]]:
    """For each line in time with sites: its first bit, and the change of tr P / 3 for its bits."""
    nt, tables, shift = subset.lattice.nt, [], 0
    temporal = np.stack([links, reflected]).reshape(2, nt, -1, subset.lattice.dimensions, 3, 3)
    # The links that arrive at each site and leave it. Sites on a line are two or more apart.
    temporal = temporal[:, :, :, 0]
    passages = np.roll(temporal, 1, axis=1) @ temporal
    for x, sites in groupby(_in_lines(subset), key=lambda site: site[0]):
        times = [t for _, t in sites]
        products = np.eye(3, dtype=np.complex128)[None]
        for t in range(times[0] % 2, nt, 2):
            products = (products @ passages[: 1 + (t in times), t, x, None]).reshape(-1, 3, 3)
        loops = np.trace(products, axis1=1, axis2=2) / 3
        tables.append((shift, loops - loops[0]))
        shift += len(times)
    return tables
