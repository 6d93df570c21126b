"""Sectors of the transfer matrix whose products are formed together, and the kernel that does it.

A product is held as tiles of COLUMNS columns, which the kernel takes through all slices in cache.
The factors reach it as the streams that cython_kernels/strip/tiles.hpp describes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.strip import fock
from hpcsubset.engines.strip.fock import Integers, Operator
from hpcsubset.engines.strip.tables import MINORS, WIDTH, Field, Numbers

States = NDArray[np.bool_]
Pattern = NDArray[np.int32]

Stages = dict[str, list[Operator]]
"""The factors of a slice in the order of their action. Only the stage "hop" advances the time."""

Steps = list[tuple[Pattern, int]]
"""Factors, each with the slice whose table holds its values."""

COLUMNS = 8
_CACHE_LINE = 64


class Sector(NamedTuple):
    """A block of the transfer matrix. Its trace is the sum of counts * product[ends, starts]."""

    quarks: int
    spaces: States  # shape (2, states): those that enter an even and an odd slice
    starts: Integers
    ends: Integers
    counts: Integers


class Restricted(NamedTuple):
    """An operator whose states are numbered from 0 on each side."""

    operator: Operator
    shape: tuple[int, int]


class Product(NamedTuple):
    """Tile n of a product is its rows of `tiles` times 2^exponents[n]."""

    tiles: NDArray[np.float64]  # shape (rows, 2, COLUMNS): real and imaginary parts apart
    exponents: Integers


class Bundle:
    """The tiles of some sectors, and their factors as the kernel reads them."""

    def __init__(self, sectors: Sequence[Sector], stages: Stages) -> None:
        self.sectors, self.stages = sectors, stages
        self._patterns: dict[tuple[str, int, bool], list[Pattern]] = {}
        self._pairs: dict[tuple[str, int], Pattern] = {}
        owners, starts, ends, counts, states = [], [], [], [], []
        for number, sector in enumerate(sectors):
            padding = np.zeros(-len(sector.starts) % COLUMNS, np.int64)
            places = sector.spaces[0].cumsum() - 1
            starts += [places[sector.starts], padding]
            ends += [places[sector.ends], padding]
            counts += [sector.counts, padding]
            states += [sector.starts, padding]
            owners += [number] * math.ceil(len(sector.starts) / COLUMNS)
        heights = np.array([sector.spaces.sum(axis=1).max() for sector in sectors])[owners]
        stops = heights.cumsum()
        self.layout = np.stack([owners, stops - heights, stops], axis=1).astype(np.int32)
        self.quarks = np.array([sector.quarks for sector in sectors])[owners]  # of each tile
        self.counts = np.concatenate(counts).reshape(-1, COLUMNS)  # of each column
        self.trialities = fock.quarks(0)[np.concatenate(states).reshape(-1, COLUMNS)] % 3
        self._starts, self._ends = (
            np.concatenate(rows).reshape(-1, COLUMNS) + self.layout[:, 1:2]
            for rows in (starts, ends)
        )

    def steps(self, stage: str, t: int, transposed: bool = False) -> Steps:
        """The factors of one stage of slice t, or those of its transpose."""
        key = (stage, t % 2, transposed)
        if key not in self._patterns:
            by_factor = zip(*self.blocks(stage, t), strict=True)
            factors = [_for_product(blocks, transposed) for blocks in by_factor]
            self._patterns[key] = factors[::-1] if transposed else factors
        return [(pattern, t) for pattern in self._patterns[key]]

    def blocks(self, stage: str, t: int) -> list[list[Restricted]]:
        """For each sector, the factors of one stage of slice t."""
        return [_restricted(self.stages[stage], *_spaces(s, stage, t)) for s in self.sectors]

    def stages_of(self, field: Field, t: int) -> list[str]:
        """The stages of slice t that are not 1."""
        has_links = t == len(field.links) - 1 or not field.in_temporal_gauge
        return [stage for stage in self.stages if has_links or not stage.startswith("link")]

    def slice_steps(self, field: Field, t: int, transposed: bool = False) -> Steps:
        stages = self.stages_of(field, t)[:: -1 if transposed else 1]
        return [step for stage in stages for step in self.steps(stage, t, transposed)]

    def identity(self) -> Product:
        """The product of no slices."""
        product = self.empty()
        product.tiles.fill(0)
        product.tiles[self._starts, 0, np.arange(COLUMNS)] = self.counts > 0
        return product

    def empty(self) -> Product:
        """Room for a product. Aligned to a cache line, so that no SIMD load straddles two."""
        size = int(self.layout[-1, 2]) * 2 * COLUMNS
        space = np.zeros(size + _CACHE_LINE // 8)
        first = -space.ctypes.data % _CACHE_LINE // 8
        tiles = space[first : first + size].reshape(-1, 2, COLUMNS)
        return Product(tiles, np.zeros(len(self.layout), np.int64))

    def propagate(
        self,
        isa: str,
        slices: list[Steps],
        tables: Numbers,
        product: Product,
        target: Product | None = None,
    ) -> NDArray[np.float64]:
        """Multiply `product` by the slices, in place or into `target`.

        Returns ln of each tile's norm after each slice.
        """
        target = target or product
        target.exponents[:] = product.exponents
        log_norms = np.empty((len(self.layout), len(slices)))
        instruction_sets.kernel("strip", isa).propagate(
            self.layout, slices, tables, product.tiles, *target, log_norms
        )
        return log_norms

    def traces(self, product: Product) -> NDArray[np.complex128]:
        """What each tile adds to its sector's trace, in units of 2^exponent."""
        parts = product.tiles[self._ends, :, np.arange(COLUMNS)]
        real, imaginary = np.einsum("ncp,nc->pn", parts, self.counts)
        return np.asarray(real + 1j * imaginary * (self.quarks != 0))

    def form(
        self, isa: str, stage: str, t: int, left: Product, right: Product, factors: Numbers
    ) -> NDArray[np.complex128]:
        """The sum over columns of factors * right^T (stage) left, as a polynomial in the minors.

        Entry [k, i, j] multiplies minor i and the conjugate of minor j. It holds the states that
        enter with triality k on the stage's site. The tiles' exponents are left to the caller.
        """
        key = (stage, t % 2)
        if key not in self._pairs:
            both = fock.paired(*self.stages[stage])
            trialities = fock.quarks(int(stage == "link1"))[both.source] % 3
            both = both._replace(entry=trialities * MINORS**2 + both.entry)
            blocks = [_restricted([both], *_spaces(s, stage, t))[0] for s in self.sectors]
            self._pairs[key] = _for_pair_sums(blocks, 3 * MINORS**2)
        bins = np.zeros((2, 3, MINORS, MINORS), np.complex128)
        parts = np.stack([factors.real, factors.imag], axis=1)
        instruction_sets.kernel("strip", isa).pair_sums(
            self.layout, self._pairs[key], left.tiles, right.tiles, parts, bins.reshape(-1)
        )
        return np.asarray(bins[0] - bins[1])


def _spaces(sector: Sector, stage: str, t: int) -> tuple[States, States]:
    """The states before and after a stage of slice t."""
    after = sector.spaces[(t + 1) % 2]
    return sector.spaces[t % 2] if stage == "hop" else after, after


def _restricted(factors: Sequence[Operator], before: States, after: States) -> list[Restricted]:
    """Factors that act in turn, with only the states on some path from `before` to `after`."""
    reached, space = [], before
    for factor in factors:
        reached.append(factor.where(np.flatnonzero(space[factor.source])))
        space = _marked(reached[-1].target, before)
    blocks = []
    for number in reversed(range(len(factors))):
        factor = reached[number].where(after[reached[number].target])
        space = _marked(factor.source, before) if number else before
        target, source = after.cumsum()[factor.target] - 1, space.cumsum()[factor.source] - 1
        shape = (int(after.sum()), int(space.sum()))
        blocks.append(Restricted(factor._replace(target=target, source=source), shape))
        after = space
    return blocks[::-1]


def _for_product(blocks: Sequence[Restricted], transposed: bool) -> Pattern:
    """One factor, with a block for each sector, for the kernel's `propagate`."""
    streams = []
    for (target, source, entry, sign), (height, width) in blocks:
        if transposed:
            target, source, height = source, target, width
        streams.append(_stream(np.arange(height), target, source, entry + WIDTH * (sign < 0)))
    return _with_offsets(streams)


def _for_pair_sums(blocks: Sequence[Restricted], bins: int) -> Pattern:
    """The same for `pair_sums`: an entry's bin, or `bins` further on if its sign is negative."""
    streams = []
    for (target, source, entry, sign), _ in blocks:
        labels, rows = np.unique(entry + bins * (sign < 0), return_inverse=True)
        streams.append(_stream(labels, rows, source, target))
    return _with_offsets(streams)


def _stream(labels: Integers, rows: Integers, firsts: Integers, seconds: Integers) -> Integers:
    """The rows go in the order of their lengths, which lets the CPU predict where each ends."""
    lengths = np.bincount(rows, minlength=len(labels))
    order = np.argsort(lengths, kind="stable")
    pairs = np.stack([firsts, seconds], axis=1)[np.lexsort((firsts, rows, lengths[rows]))]
    heads = np.stack([labels[order], lengths[order]], axis=1)
    body = np.insert(pairs, lengths[order].cumsum() - lengths[order], heads, axis=0)
    return np.concatenate([[len(labels)], body.ravel()])


def _with_offsets(streams: Sequence[Integers]) -> Pattern:
    offsets = np.cumsum([len(streams), *map(len, streams[:-1])])
    return np.concatenate([offsets, *streams]).astype(np.int32)


def _marked(states: Integers, like: States) -> States:
    marks = np.zeros_like(like)
    marks[states] = True
    return marks
