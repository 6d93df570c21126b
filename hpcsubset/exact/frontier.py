"""A frontier is a cross-section of the lattice: its states, and its route through the lattice."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpcsubset.exact.sites import CONJUGATE, FLUX, STATES, Matrix
from hpcsubset.physics.lattice import Lattice

Operator = sparse.csr_array
MAX_FRONTIER_SITES = 8
_CALL_COST = 1000  # the interpreter's share of one sparse product, in amplitudes


def state_count(sites: int, flux: int) -> int:
    """The size of a `Frontier`, without building it."""
    return sum(
        math.comb(sites, sent)
        * math.comb(sites - sent, sent + flux)
        * 4 ** (sites - 2 * sent - flux)
        for sent in range((sites - flux) // 2 + 1)
    )


def symmetries(shape: tuple[int, ...]) -> Iterator[NDArray[np.int64]]:
    """The translations and reflections of a cross-section, as permutations of its sites."""
    grid = np.arange(math.prod(shape)).reshape(shape)
    moves = [
        {tuple((shift + sense * np.arange(n)) % n) for shift in range(n) for sense in (1, -1)}
        for n in shape
    ]
    for move in product(*moves):
        yield np.ravel(grid[np.ix_(*move)])


class Frontier:
    """Every assignment of site states that has the given flux. State 0 of flux 0 is all empty."""

    def __init__(self, shape: tuple[int, ...], flux: int) -> None:
        sites = math.prod(shape)
        everything = np.indices((STATES,) * sites, np.int8).reshape(sites, -1)
        self.shape, self.flux = shape, flux
        self._codes = np.flatnonzero(FLUX.astype(np.int8)[everything].sum(axis=0) == flux)
        self._states = everything[:, self._codes]
        self._places = STATES ** np.arange(sites)[::-1]
        self.size = len(self._codes)
        self._numbers = np.zeros(STATES**sites, np.int32)
        self._numbers[self._codes] = np.arange(self.size)

    def operator(self, matrix: Matrix, *sites: int) -> Operator:
        """The action of a matrix of one site, or of two in ascending order, on the frontier."""
        local_shape = (STATES,) * len(sites)
        local = np.ravel_multi_index(tuple(self._states[list(sites)]), local_shape)
        moves = sparse.csr_array(matrix.T)[local].tocoo()
        (sources, after), before = moves.coords, local[moves.coords[0]]
        local_states = np.indices(local_shape).reshape(len(sites), -1)
        offsets = self._places[list(sites)] @ local_states
        targets = self._numbers[self._codes[sources] + offsets[after] - offsets[before]]
        # A baryon hop anticommutes with every loose end between its two sites.
        first_flux = FLUX[local_states[0]]
        hops = first_flux[after] != first_flux[before]
        passed = np.count_nonzero(FLUX[self._states[sites[0] + 1 : sites[-1]]], axis=0)
        weights = np.where(hops & (passed[sources] % 2 == 1), -moves.data, moves.data)
        return sparse.csr_array((weights, (targets, sources)), shape=(self.size, self.size))

    def orbits(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """One state of each class that symmetry relates, and the sizes of the classes."""
        images = [self._states, CONJUGATE[self._states]] if self.flux == 0 else [self._states]
        codes = [self._places @ image[move] for move in symmetries(self.shape) for image in images]
        least, sizes = np.unique(np.min(codes, axis=0), return_counts=True)
        return self._numbers[least].astype(np.intp), sizes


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
