"""Operators cut down to a sector, and written as the streams of cython_kernels/strip/tiles.hpp."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.strip.fock import Integers, Operator
from hpcsubset.engines.strip.tables import WIDTH

States = NDArray[np.bool_]
Pattern = NDArray[np.int32]


class Block(NamedTuple):
    """An operator whose states are numbered from 0 on each side."""

    operator: Operator
    shape: tuple[int, int]


def restricted(factors: Sequence[Operator], before: States, after: States) -> list[Block]:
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
        blocks.append(Block(factor._replace(target=target, source=source), shape))
        after = space
    return blocks[::-1]


def for_product(blocks: Sequence[Block], transposed: bool) -> Pattern:
    """One factor, with a block for each sector, for the kernel's `propagate`."""
    streams = []
    for (target, source, entry, sign), (height, width) in blocks:
        if transposed:
            target, source, height = source, target, width
        streams.append(_stream(np.arange(height), target, source, entry + WIDTH * (sign < 0)))
    return _with_offsets(streams)


def for_pair_sums(blocks: Sequence[Block], bins: int) -> Pattern:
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
