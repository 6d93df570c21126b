"""Drawn subsets: for each field, draw the links that can rotate. docs/drawn.md has the proof.

Every member would have drawn the same subset, with a probability that cancels its gauge factor.
That holds only while the choice of links sees nothing but how many rotations each allows, its
place, and fresh random numbers.
"""

import functools
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcsubset.errors import InputError
from hpcsubset.physics.gauge import plaquette_traces
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import CENTRE, Links
from hpcsubset.physics.subsets import Subset

Draw = NDArray[np.uint8]
"""For the temporal link of each site: 1 if it may rotate by omega, plus 2 if by omega^2."""

_ROTATIONS = ((0,), (0, 1), (0, 2), (0, 1, 2))
_PER_OPTION = 1e3  # outweighs any crowding
_COUNTS = np.array([len(each) for each in _ROTATIONS])


def draw_subset(model: Model, links: Links, rng: np.random.Generator) -> Subset:
    """The subset to sum for this field. A fixed one is returned as it is."""
    if not model.subset.is_drawn:
        model.subset.check_named()
        return model.subset
    lattice = model.lattice
    is_candidate, allowed = lattice.parity == 0, np.full(lattice.volume, 3, np.uint8)
    if model.beta and lattice.plaquette_count:
        is_candidate &= lattice.coordinates[:, 0] % 2 == rng.integers(2)  # no shared plaquette
        below = _action_rises(model, links) < _thresholds(rng, lattice.volume)[:, None]
        allowed[:] = below[:, 0] + 2 * below[:, 1]
    sites = rng.permutation(np.flatnonzero(is_candidate))
    chosen = _spread_links(lattice, sites, _COUNTS[allowed], model.subset.budget)
    draw = np.zeros_like(allowed)
    draw[chosen] = allowed[chosen]
    return decode(model, draw)


def encode(model: Model, subset: Subset) -> Draw:
    """Shape (Nt, N1, ...)."""
    draw = np.zeros(model.lattice.extents, np.uint8)
    for (link,), rotations in zip(subset.groups, subset.rotations, strict=True):
        draw.flat[link // model.lattice.dimensions] = _ROTATIONS.index(rotations)
    return draw


def decode(model: Model, draw: Draw) -> Subset:
    sites = np.flatnonzero(draw)
    return replace(
        model.subset,
        groups=tuple((link,) for link in (sites * model.lattice.dimensions).tolist()),
        rotations=tuple(_ROTATIONS[code] for code in draw.ravel()[sites].tolist()),
    )


def stored_subset(model: Model, draw: ArrayLike | None) -> Subset:
    """The subset of a field that was kept with this draw, or with none."""
    if not model.subset.is_drawn:
        return model.subset
    if draw is None:
        raise InputError(
            f"the subset {model.subset} is drawn in a run, and only its run file has the draw: "
            "take the links from there, or name a fixed subset"
        )
    codes = np.asarray(draw)
    if codes.shape == model.lattice.extents and np.isin(codes, range(len(_ROTATIONS))).all():
        subset = decode(model, codes.astype(np.uint8))
        if subset.members <= subset.budget:
            return subset
    raise InputError(f"the draw is not one of {model.subset} on {model.lattice}: use its run's")


def _thresholds(rng: np.random.Generator, count: int) -> NDArray[np.float64]:
    """Slice sampling: exp(-threshold) is uniform, so the gauge factor is flat over what passes."""
    return rng.exponential(size=count)


def _action_rises(model: Model, links: Links) -> NDArray[np.float64]:
    """Shape (V, 2): what S gains if one temporal link rotates by omega, or by omega^2."""
    lattice = model.lattice
    planes = plaquette_traces(links).reshape(-1, lattice.volume)[: lattice.dimensions - 1]
    behind = np.take_along_axis(planes, lattice.backward.T[1:], axis=1)
    through_link = (planes + behind.conj()).sum(axis=0)
    return np.asarray(model.beta * np.outer(through_link, 1 - CENTRE[1:]).real)


def _spread_links(
    lattice: Lattice, sites: NDArray[np.intp], counts: NDArray[np.int64], budget: int
) -> list[int]:
    """The sites from which the chosen links start.

    Each of `sites` offers its two temporal links. Those with the most options come first, and
    among them the farthest from the ones taken. What is left of the budget goes to single links.
    """
    pairs = np.stack([sites, lattice.backward[sites, 0]], axis=1)
    crowding, chosen = np.zeros(len(sites)), list[int]()
    for offers in (pairs, pairs[:, :1]):
        options = counts[offers].prod(axis=1)
        rank = np.where(options > 1, -_PER_OPTION * options, np.inf)
        while budget > 1:
            if budget < 9:
                rank[options > budget] = np.inf
            best = (total := rank + crowding).argmin()
            if total[best] == np.inf:
                break
            chosen += offers[best].tolist()
            budget //= int(options[best])
            crowding += _closeness(lattice, sites.item(best)).take(sites)
    return chosen


@functools.lru_cache(maxsize=512)
def _closeness(lattice: Lattice, site: int) -> NDArray[np.float64]:
    """Shape (V,): one over the squared distance from `site`, and infinity there."""
    gaps = abs(lattice.coordinates - lattice.coordinates[site])
    squares = (np.minimum(gaps, lattice.extents - gaps) ** 2).sum(axis=1)
    return np.asarray(np.divide(1, squares, out=np.full(len(squares), np.inf), where=squares > 0))
