"""The factors of one slice's transfer matrix, as sparse operators on the quarks' Fock space.

A state is a 12-bit number. Its bit 3x + c is the mode `a` of site x and colour c, and its bit
6 + 3x + c is the mode `b`. A hole in `a` is a quark on the site's temporal link, and a filled `b`
is an antiquark. An operator's entries name their values by their place in a row of tables.py.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.strip import tables
from hpcsubset.engines.strip.tables import MINORS

Integers = NDArray[np.int64]

SIZE = 4096
STATES = np.arange(SIZE)
A, B = (0, 3), (6, 9)  # the first bit of each site's triplet

# The colours in the rows and in the columns of each of `tables.minors`.
_COLOURS = ([()], [(0,), (1,), (2,)], [(1, 2), (2, 0), (0, 1)], [(0, 1, 2)])
_MINORS = [pair for sets in _COLOURS for pair in product(sets, repeat=2)]
MINOR_SIZES = np.array([len(rows) for rows, _ in _MINORS])


class Operator(NamedTuple):
    """The matrix with sign * row[entry] at (target, source)."""

    target: Integers
    source: Integers
    entry: Integers
    sign: Integers

    def where(self, keep: NDArray[np.bool_] | Integers) -> "Operator":
        return Operator(*(column[keep] for column in self))


def filled(*triplets: int) -> Integers:
    """For each state, how many modes of these triplets it fills."""
    return _count(STATES & sum(7 << first for first in triplets))


def quarks(site: int) -> Integers:
    """For each state, the net quark number on this site's temporal link."""
    return 3 - filled(A[site], B[site])


def conjugates() -> Integers:
    """Each state with its quarks and antiquarks exchanged."""
    return _exchanged(STATES) ^ (SIZE - 1)


@cache
def hop() -> tuple[Operator, Operator]:
    """The exchange of a and b with exp(a0^+ X b1), then exp(-a1^+ X^dagger b0)."""
    ahead, behind = [], []
    for n, (rows, columns) in enumerate(_MINORS):
        ahead.append(_term(_modes(A[0], rows), _modes(B[1], columns), tables.HOP + n))
        term = _term(_modes(A[1], columns), _modes(B[0], rows), tables.HOP + MINORS + n)
        behind.append(term._replace(sign=term.sign * (-1) ** len(rows)))
    first = joined(ahead)
    signs = (-1) ** (filled(*A) * filled(*B))
    first = first._replace(source=_exchanged(first.source), sign=first.sign * signs[first.source])
    return first, joined(behind)


@cache
def mass(start: int = tables.MASS) -> Operator:
    """exp(-2m a^+ b), or its derivative from `tables.MASS_SLOPE`."""
    choices = ([mode for mode in range(6) if bits >> mode & 1] for bits in range(64))
    return joined(_term(modes, _modes(B[0], modes), start + len(modes)) for modes in choices)


@cache
def link(site: int) -> tuple[Operator, Operator]:
    """The temporal link U: its minors carry the quarks, and those of U^dagger the antiquarks."""
    start, a, b = tables.LINKS[site], A[site], B[site]
    forward, backward = [], []
    for n, (rows, columns) in enumerate(_MINORS):
        # a_columns a^+_rows, which only the states that lack exactly `rows` may enter.
        holes = _ladder(_modes(a, [*rows[::-1], *columns]), start + n)
        forward.append(holes.where(holes.source >> a & 7 == 7 - _bits(rows)))
        particles = _ladder(_modes(b, [*rows, *columns[::-1]]), start + MINORS + n)
        backward.append(particles.where(particles.source >> b & 7 == _bits(rows)))
    return joined(forward), joined(backward)


def triality_weights(start: int, shift: int = 0) -> Operator:
    """The diagonal of the three numbers from `start` on, by the triality of site 0 plus `shift`."""
    return Operator(STATES, STATES, start + (quarks(0) + shift) % 3, np.ones_like(STATES))


def with_derivative(operator: Operator, derivative: Operator | None = None) -> Operator:
    """The operator on pairs of a vector and its derivative, whose states count from SIZE."""
    parts = [
        operator,
        operator._replace(target=operator.target + SIZE, source=operator.source + SIZE),
    ]
    if derivative is not None:
        parts.append(derivative._replace(target=derivative.target + SIZE))
    return joined(parts)


def paired(first: Operator, second: Operator) -> Operator:
    """The product of two factors with minors i and j, whose entries are i * MINORS + j."""
    second = second.where(np.argsort(second.source, kind="stable"))
    starts, stops = (np.searchsorted(second.source, first.target + step) for step in (0, 1))
    counts = stops - starts
    first = first.where(np.repeat(np.arange(len(counts)), counts))
    second = second.where(np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts))
    entry = first.entry % MINORS * MINORS + second.entry % MINORS
    return Operator(second.target, first.source, entry, first.sign * second.sign)


@cache
def mean_hop() -> Operator:
    """The product of `hop`'s two factors, averaged over the spatial links with the Haar measure."""
    both = paired(*hop())
    both = both.where(both.entry // MINORS == both.entry % MINORS)
    return both._replace(entry=tables.MEAN_HOP + MINOR_SIZES[both.entry % MINORS])


def joined(operators: Iterable[Operator]) -> Operator:
    """Their sum."""
    return Operator(*map(np.concatenate, zip(*operators, strict=True)))


def _term(created: Sequence[int], removed: Sequence[int], entry: int) -> Operator:
    """c^+_1 ... c^+_r d_r ... d_1, for modes that all differ."""
    term = _ladder([*removed, *created[::-1]], entry)
    return term.where(term.source & _bits([*created, *removed]) == _bits(removed))


def _ladder(modes: Sequence[int], entry: int) -> Operator:
    """Fill or empty these modes in turn, whichever a state allows, with the fermions' signs."""
    states, passed = STATES, np.zeros_like(STATES)
    for mode in modes:
        passed = passed + _count(states & (2**mode - 1))
        states = states ^ 2**mode
    return Operator(states, STATES, np.full(SIZE, entry), 1 - 2 * (passed & 1))


def _modes(first: int, colours: Sequence[int]) -> list[int]:
    return [first + colour for colour in colours]


def _bits(modes: Sequence[int]) -> int:
    return sum(1 << mode for mode in modes)


def _count(states: Integers) -> Integers:
    return np.asarray(np.bitwise_count(states), np.int64)


def _exchanged(states: Integers) -> Integers:
    return states >> 6 | (states & 63) << 6
