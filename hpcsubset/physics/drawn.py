"""Drawn subsets: for each field, draw the links that can rotate. See docs/internals/drawn.md.

Every member would have drawn the same subset, with a probability that cancels its gauge factor.
That holds only while the choice of links sees nothing but how many rotations each allows, its
place, and fresh random numbers.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.gauge import plaquette_links
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import CENTRE, Links
from hpcsubset.physics.subsets import Draw, RotatedSubset

_ROTATIONS = ((0,), (0, 1), (0, 2), (0, 1, 2))
_PER_OPTION = 1e3  # outweighs any crowding
_COUNTS = np.array([len(each) for each in _ROTATIONS])


class _Candidates(NamedTuple):
    """Even sites, each with its two temporal links."""

    links: NDArray[np.intp]  # shape (sites, 2)
    plaquettes: NDArray[np.int32]  # shape (4, sites, 2, 2d - 2): those that hold each link
    closeness: Callable[[int], NDArray[np.float64]]  # 1 / distance^2 of all sites from this one


class DrawnSubset(RotatedSubset):
    """The code of a site is 1 if its temporal link may rotate by omega, plus 2 if by omega^2."""

    def draw(self, links: Links, beta: float, rng: np.random.Generator) -> Self:
        lattice = self.lattice
        side = int(rng.integers(2)) if beta and lattice.plaquette_count else None
        candidates = _candidates(lattice, side)
        allowed = np.full(candidates.links.shape, 3)
        if side is not None:
            rises = _action_rises(beta, links, candidates)
            allowed = (rises < _thresholds(rng, allowed.shape)[..., None]) @ (1, 2)
        # A little noise breaks the ties between places.
        chosen = _spread(candidates, _COUNTS[allowed], self.budget, 1e-9 * rng.random(len(allowed)))
        draw = np.zeros(lattice.volume, np.uint8)
        draw[candidates.links[chosen] // lattice.dimensions] = allowed[chosen]
        return self.decode(draw)

    def encode(self) -> Draw:
        draw = np.zeros(self.lattice.extents, np.uint8)
        for (link,), rotations in zip(self.groups, self.rotations, strict=True):
            draw.flat[link // self.lattice.dimensions] = _ROTATIONS.index(rotations)
        return draw

    def decode(self, draw: Draw) -> Self:
        sites = np.flatnonzero(draw)
        codes = draw.ravel()[sites].tolist()
        if max(codes, default=0) >= len(_ROTATIONS):
            raise ValueError("no such rotations")
        return replace(
            self,
            groups=tuple((link,) for link in (sites * self.lattice.dimensions).tolist()),
            rotations=tuple(_ROTATIONS[code] for code in codes),
        )


def _thresholds(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Slice sampling: exp(-threshold) is uniform, so the gauge factor is flat over what passes."""
    return rng.exponential(size=shape)


def _action_rises(beta: float, links: Links, candidates: _Candidates) -> NDArray[np.float64]:
    """Shape (sites, 2, 2): what S gains if one link rotates by omega, or by omega^2."""
    a, b, c, d = links.reshape(-1, 3, 3)[candidates.plaquettes]
    traces = np.einsum("spqij,spqij->spq", a @ b, (d @ c).conj())
    half = traces.shape[-1] // 2  # in the others, the link runs backwards
    total = traces[..., :half].sum(axis=-1) + traces[..., half:].sum(axis=-1).conj()
    return np.asarray((total[..., None] * (beta / 3 * (1 - CENTRE[1:]))).real)


def _spread(
    candidates: _Candidates, counts: NDArray[np.int64], budget: int, crowding: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Which of the links to take, given how many rotations each allows.

    Sites with the most options come first, and among them the farthest from the ones taken. What
    is left of the budget goes to single links.
    """
    chosen = np.zeros(counts.shape, bool)
    for taken, options in ((2, counts[:, 0] * counts[:, 1]), (1, counts[:, 0])):
        rank = np.where(options > 1, -_PER_OPTION * options, np.inf)
        while budget > 1:
            if budget < 9:
                rank[options > budget] = np.inf
            order = rank + crowding
            if order.item(best := int(order.argmin())) == math.inf:
                break
            chosen[best, :taken], budget = True, budget // options.item(best)
            crowding += candidates.closeness(best)
    return chosen


@functools.lru_cache(maxsize=4)
def _candidates(lattice: Lattice, side: int | None) -> _Candidates:
    """On the even or on the odd time slices alone, no two of their links share a plaquette."""
    x, dimensions = lattice.coordinates, lattice.dimensions
    sites = np.flatnonzero((lattice.parity == 0) & (side is None or x[:, 0] % 2 == side))
    tails = np.stack([sites, lattice.backward[sites, 0]], axis=1)
    temporal = plaquette_links(lattice).reshape(-1, lattice.volume, 4)[: dimensions - 1]
    planes = np.arange(dimensions - 1)
    ahead = temporal[planes, tails[..., None]]
    behind = temporal[planes, lattice.backward[tails, 1:]]

    @functools.lru_cache(maxsize=1024)
    def closeness(number: int) -> NDArray[np.float64]:
        return lattice.closeness(x[sites], x[sites[number]])

    plaquettes = np.moveaxis(np.concatenate([ahead, behind], axis=2), -1, 0)
    return _Candidates(tails * dimensions, np.ascontiguousarray(plaquettes), closeness)
