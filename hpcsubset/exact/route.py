"""Which way the frontier moves through a lattice, and what that costs."""

import math
from dataclasses import dataclass

from hpcsubset.exact.frontier import state_count, symmetries
from hpcsubset.physics.lattice import Lattice

MAX_FRONTIER_SITES = 8
_CALL_COST = 1000  # the interpreter's share of one sparse product, in amplitudes


@dataclass(frozen=True)
class Route:
    """A frontier at right angles to `axis`, moving along it."""

    lattice: Lattice
    axis: int

    @property
    def length(self) -> int:
        return self.lattice.extents[self.axis]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lattice.extents[: self.axis] + self.lattice.extents[self.axis + 1 :]

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def along_time(self) -> bool:
        """Then the flux is the baryon number. Otherwise baryons are counted as they wind."""
        return self.axis == 0

    @property
    def is_open(self) -> bool:
        """With two cross-sections, the links around the back join the same sites as the others.

        Then both are taken at once, and no trace is needed.
        """
        return self.length == 2 and not self.along_time

    @property
    def fluxes(self) -> range:
        """Negative fluxes follow by charge conjugation."""
        return range(1 if self.is_open else self.sites + 1)

    @property
    def cost(self) -> float:
        """About how many amplitudes the sum has to update."""
        if self.sites > MAX_FRONTIER_SITES:
            return math.inf
        products = self.lattice.volume * self.lattice.dimensions
        baryon_numbers = 1 if self.along_time else self.lattice.spatial_volume + 1
        group = sum(1 for _ in symmetries(self.shape))
        sizes = [state_count(self.sites, flux) for flux in self.fluxes]
        amplitudes = sum(size * (1 if self.is_open else size / group) for size in sizes)
        return products * baryon_numbers * (amplitudes + _CALL_COST * len(sizes))


def cheapest_route(lattice: Lattice) -> Route:
    return min((Route(lattice, axis) for axis in range(lattice.dimensions)), key=lambda r: r.cost)
