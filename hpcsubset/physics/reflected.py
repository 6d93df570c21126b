"""Reflected subsets: some sites' links are overrelaxed. See docs/internals/reflected.md.

A member draws the same subset if its coins fall the other way on the sites that it has reflected.
That holds only while the draw looks at nothing that differs between the members.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links, dagger
from hpcsubset.physics.subsets import Choices, Draw, Subset

MOST_SITES = 63  # the tree gives each a bit of one word
MOST_SITES_ON_A_LINE = 12  # in time; the tree has a table of that line's Polyakov loops

# Of all codes up to ten bits, about the best for independent sites. Stored draws depend on it.
_CODE = 0b10110111
_SUBGROUPS = ([0, 1], [1, 2], [0, 2])
_NO_DIRECTION = 1e-12  # below this, rounding alone would choose the axis of a reflection
_BACKWARDS, _OPENS_LEVEL, _PLACE = 1, 2, 4  # the parts of a site's code, which starts at 1


@dataclass(frozen=True)
class ReflectedSubset(Subset):
    """A group holds the 2d links of an even site, and its second option is their reflection.

    The sites are divided into levels, and a member has one bit for each level. It reflects a site
    if an odd number of the site's `switches` are set among these bits.
    """

    sites: tuple[int, ...] = field(default=(), repr=False)
    backwards: tuple[bool, ...] = field(default=(), repr=False)  # the coin of each site
    levels: tuple[int, ...] = field(default=(), repr=False)  # of each site, ascending from 0

    @property
    def keeps_action(self) -> bool:
        return True

    @property
    def level_count(self) -> int:
        return self.levels[-1] + 1 if self.levels else 0

    @property
    def members(self) -> int:
        return 1 << self.level_count

    @property
    def most_members(self) -> int:
        return 1 << len(level_sizes(self.lattice, self.budget))

    @property
    def switches(self) -> list[int]:
        """For each site, the bit of its level. A level's second site also has some higher ones.

        This is a convolutional code. Any two members differ on many sites, so their phases are less
        alike than if the sites of a level were reflected together.
        """
        return [
            (1 if place == self.levels.index(level) else _CODE) << level & self.members - 1
            for place, level in enumerate(self.levels)
        ]

    def choices(self, numbers: NDArray[np.int64]) -> Choices:
        counts = np.bitwise_count(numbers[:, None] & np.array(self.switches, np.int64))
        return np.asarray(counts % 2, np.intp)

    def options(self, links: Links) -> list[Links]:
        before, after = links.reshape(-1, 3, 3), self.reflect(links).reshape(-1, 3, 3)
        return [np.stack([before[list(group)], after[list(group)]]) for group in self.groups]

    def reflect(self, links: Links) -> Links:
        """The field with every site reflected. Going backwards undoes going forwards."""
        turns = tuple(sorted(zip(self.groups, self.backwards, strict=True)))
        given = np.asarray(links, np.complex128).tobytes()
        return _reflected(self.lattice, given, turns).reshape(links.shape).copy()

    def draw(self, links: Links, beta: float, rng: np.random.Generator) -> Self:
        sizes = level_sizes(self.lattice, self.budget)
        sites = _spread(self.lattice, sum(sizes), rng)
        levels = np.repeat(np.arange(len(sizes)), sizes)
        return self._on(sites, rng.random(len(sites)) < 0.5, levels)

    def ordered(self, links: Links) -> Self:
        """The sites that change most come first, where a level has only one to turn the phase."""
        groups = np.array(self.groups, np.intp).reshape(-1, self.lattice.dimensions, 2)
        old, new = (each.reshape(-1, 3, 3)[groups] for each in (links, self.reflect(links)))
        # The sum of new old^dagger over a site's links, taken outwards. Its norm is largest if the
        # reflection is a mere gauge transformation, and does not tell old from new.
        overlaps = new[:, :, 0] @ dagger(old[:, :, 0]) + dagger(new[:, :, 1]) @ old[:, :, 1]
        order = np.linalg.norm(overlaps.sum(axis=1), axis=(1, 2)).argsort(kind="stable")
        sites, backwards = np.array(self.sites, np.intp), np.array(self.backwards, bool)
        return self._on(sites[order], backwards[order], np.array(self.levels, np.intp))

    def encode(self) -> Draw:
        draw = np.zeros(self.lattice.extents, np.uint8)
        opens = np.diff(self.levels, prepend=-1)
        places = np.arange(len(self.sites))
        codes = 1 + _BACKWARDS * np.array(self.backwards) + _OPENS_LEVEL * opens + _PLACE * places
        draw.flat[list(self.sites)] = codes
        return draw

    def decode(self, draw: Draw) -> Self:
        sites = np.flatnonzero(draw)
        sites = sites[np.argsort(draw.ravel()[sites])]
        codes = draw.ravel()[sites].astype(np.intp) - 1
        levels = np.cumsum(codes & _OPENS_LEVEL > 0) - 1
        is_ordered = np.array_equal(codes // _PLACE, np.arange(len(sites))[:MOST_SITES])
        if len(sites) and not (is_ordered and levels[0] == 0 and _fit(self.lattice, sites)):
            raise ValueError("no draw has these sites")
        return self._on(sites, codes & _BACKWARDS > 0, levels)

    def _on(
        self, sites: NDArray[np.intp], backwards: NDArray[np.bool_], levels: NDArray[np.intp]
    ) -> Self:
        d = self.lattice.dimensions
        tails = np.stack(np.broadcast_arrays(sites[:, None], self.lattice.backward[sites]), axis=2)
        groups = (d * tails + np.arange(d)[:, None]).reshape(-1, 2 * d)
        return replace(
            self,
            groups=tuple(map(tuple, groups.tolist())),
            sites=tuple(sites.tolist()),
            backwards=tuple(backwards.tolist()),
            levels=tuple(levels.tolist()),
        )


@functools.lru_cache(maxsize=256)
def level_sizes(lattice: Lattice, budget: int) -> tuple[int, ...]:
    """The number of sites on each level.

    A second site raises a level's gain from about 1.45 to 1.9. The tree spends its time on the
    first levels, so in a large subset, whose members take most of a step, a few stay single.
    """
    available = _site_count(lattice)
    levels = min(budget.bit_length() - 1, available)
    singles = min(max(levels - 14, 1), 5, levels)
    pairs = min(levels - singles, available - levels)
    return (1,) * singles + (2,) * pairs + (1,) * (levels - singles - pairs)


@functools.lru_cache(maxsize=1)
def _reflected(
    lattice: Lattice, links: bytes, turns: tuple[tuple[tuple[int, ...], bool], ...]
) -> Links:
    """For the links and the coin of each site. A step needs it for the order and for the sum."""
    result = np.frombuffer(links, np.complex128).reshape(-1, 3, 3).copy()
    own = np.array([group for group, _ in turns], np.intp).reshape(-1, 2 * lattice.dimensions)
    is_backwards = np.array([coin for _, coin in turns], bool)[:, None]
    each = np.arange(len(own))[:, None]
    for numbers in np.where(is_backwards, own[:, ::-1], own).T:
        # Both are multiplied from the left, so the product stays up to date beside the link.
        link = result[numbers]
        both = np.concatenate([link, link @ _staples(lattice, result, numbers)], axis=2)
        for forwards, backwards in zip(_SUBGROUPS, _SUBGROUPS[::-1], strict=True):
            rows = np.where(is_backwards, backwards, forwards)
            corner = both[each[..., None], rows[..., None], 3 + rows[:, None]]
            both[each, rows] = _overrelaxation(corner) @ both[each, rows]
        result[numbers] = both[..., :3]
    return result


def _overrelaxation(w: Links) -> Links:
    """For 2 x 2 corners w of link times staple, the SU(2) matrices x with Re tr(x w) = Re tr w."""
    a, b = w[:, 0, 0] + w[:, 1, 1].conj(), w[:, 0, 1] - w[:, 1, 0].conj()
    nearest = np.stack([a.conj(), -b, b.conj(), a], axis=1).reshape(-1, 2, 2)
    size = np.hypot(abs(a), abs(b))
    nearest /= np.maximum(size, _NO_DIRECTION)[:, None, None]
    nearest[size < _NO_DIRECTION] = np.eye(2)
    return np.asarray(nearest @ nearest)


def _staples(lattice: Lattice, flat: Links, numbers: NDArray[np.intp]) -> Links:
    """The action depends on each of these links through Re tr(link @ staple)."""
    d, forward, backward = lattice.dimensions, lattice.forward, lattice.backward
    x, nu = np.divmod(numbers[:, None], d)
    rho = (nu + np.arange(1, d)) % d
    ahead, below = forward[x, nu], backward[x, rho]
    over = flat[d * ahead + rho] @ dagger(flat[d * x + rho] @ flat[d * forward[x, rho] + nu])
    under = dagger(flat[d * below + nu] @ flat[d * backward[ahead, rho] + rho])
    return np.asarray((over + under @ flat[d * below + rho]).sum(axis=1))


@functools.lru_cache(maxsize=4)
def _pattern(lattice: Lattice) -> NDArray[np.int64]:
    """Coordinates of even sites, of which no two are corners of one plaquette."""
    odd = (lattice.coordinates % 2).sum(axis=1)
    return np.asarray(lattice.coordinates[(odd == 0) | (odd == 4)])


def _site_count(lattice: Lattice) -> int:
    """The most that a draw can have."""
    on_a_line = lattice.nt // 2
    lines = len(_pattern(lattice)) // on_a_line
    return min(lines * min(on_a_line, MOST_SITES_ON_A_LINE), MOST_SITES)


def _spread(lattice: Lattice, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Sites of a shifted pattern, each as far as it can be from those before it."""
    pattern, extents = _pattern(lattice), np.array(lattice.extents)
    origin = lattice.coordinates[rng.choice(np.flatnonzero(lattice.parity == 0))]
    sites = np.ravel_multi_index(tuple((pattern + origin).T), extents, mode="wrap")
    lines = sites % lattice.spatial_volume
    crowding = 1e-9 * rng.random(len(sites))  # a little noise breaks the ties
    taken: list[int] = []
    for _ in range(count):
        taken.append(best := int(crowding.argmin()))
        crowding += _closeness(lattice, best)
        if np.count_nonzero(lines[taken] == lines[best]) == MOST_SITES_ON_A_LINE:
            crowding[lines == lines[best]] = np.inf
    return np.asarray(sites[taken], np.intp)


@functools.lru_cache(maxsize=1024)
def _closeness(lattice: Lattice, number: int) -> NDArray[np.float64]:
    return lattice.closeness(_pattern(lattice), _pattern(lattice)[number])


def _fit(lattice: Lattice, sites: NDArray[np.intp]) -> bool:
    """Whether `_spread` can give these sites."""
    odd = ((lattice.coordinates[sites] - lattice.coordinates[sites[0]]) % 2).sum(axis=1)
    is_pattern = lattice.parity[sites[0]] == 0 and np.isin(odd, (0, 4)).all()
    on_a_line = np.bincount(sites % lattice.spatial_volume).max()
    return bool(is_pattern and on_a_line <= MOST_SITES_ON_A_LINE)
