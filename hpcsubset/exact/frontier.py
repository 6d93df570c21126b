"""The states of a frontier, which is a cross-section of the lattice, at one baryon flux."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpcsubset.exact.sites import CONJUGATE, FLUX, STATES, Matrix

Operator = sparse.csr_array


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
