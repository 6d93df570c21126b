"""Every member of a subset with its own weight, for observables that no engine knows."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import plaquette_links, plaquette_traces
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import CENTRE, Links
from hpcsubset.physics.subsets import Subset

Complexes = NDArray[np.complex128]
Powers = NDArray[np.intp]  # of omega

_BATCH_BYTES = 2**23
_MATRICES_HELD = 8  # of the size of D, while the blocks are reduced


def bytes_needed(model: Model) -> int:
    return _MATRICES_HELD * 16 * (3 * model.lattice.volume) ** 2 + 6 * _BATCH_BYTES


def member_batches(model: Model, links: Links, subset: Subset) -> Iterator[tuple[Links, Complexes]]:
    """The members' fields and ln w, each with a leading axis. The first member is `links` itself.

    Within a batch the last groups take all their rotations, and the others keep one.
    """
    blocks = _reduced_blocks(model, links, subset)
    most = _BATCH_BYTES // (links.nbytes + sum(block.matrix.nbytes for block in blocks))
    split = len(subset.groups)
    while split and math.prod(map(len, subset.rotations[split - 1 :])) <= most:
        split -= 1
    inner = np.array([(0,) * split + each for each in product(*subset.rotations[split:])], np.intp)
    tables = [block.matrix + block.changes(inner) for block in blocks]
    traces, corners = plaquette_traces(links), plaquette_links(model.lattice).T
    for rotations in product(*subset.rotations[:split]):
        outer = np.array([rotations + (0,) * (len(subset.groups) - split)], np.intp)
        log_determinants = sum(
            block.log_factor + _log_determinant(table + block.changes(outer))
            for block, table in zip(blocks, tables, strict=True)
        )
        powers = _link_powers(links, subset, outer + inner)
        a, b, c, d = (powers[:1] * 0 if subset.is_drawn else powers).T[corners]
        action = model.beta * (1 - (CENTRE[(a + b - c - d).T % 3] * traces).real).sum(axis=1)
        real, imaginary = np.real(log_determinants), np.imag(log_determinants)  # one may be -inf
        log_weights = model.flavours * real - action + 1j * model.flavours * imaginary
        yield _rotated(links, powers), log_weights


class _Block:
    """A square block of D, without the columns that all members share.

    A unitary transformation makes those columns triangular. Nothing is inverted, so any member
    may be singular. A member's determinant is exp(log_factor) det(matrix + changes).
    """

    def __init__(self, first: Complexes, is_varying: NDArray[np.bool_]) -> None:
        fixed = np.count_nonzero(~is_varying)
        q, r = np.linalg.qr(first[:, ~is_varying], "complete")
        swaps = np.cumsum(is_varying)[~is_varying].sum()  # that move the fixed columns to the front
        with np.errstate(divide="ignore"):
            self.log_factor = np.log(r.diagonal()).sum() + 1j * np.pi * (swaps % 2)
        self.log_factor += _log_determinant(q)
        self._rows, self._columns = q[:, fixed:].conj().T, is_varying
        self.matrix = self.reduce(first)
        self.by_rotation: list[Complexes] = []  # for each group, the change at each power

    def reduce(self, block: Complexes) -> Complexes:
        return np.asarray(self._rows @ block[:, self._columns])

    def changes(self, powers: Powers) -> Complexes:
        total = np.zeros((len(powers), *self.matrix.shape), np.complex128)
        for by_power, column in zip(self.by_rotation, powers.T, strict=True):
            total += by_power[column]
        return total


def _reduced_blocks(model: Model, links: Links, subset: Subset) -> list[_Block]:
    """D itself or, without a mass, its two halves -D_eo and D_oe. Their determinants give det D."""
    lattice = model.lattice
    sites, directions = np.divmod(np.array(subset.groups, np.intp).ravel(), lattice.dimensions)
    is_touched = np.isin(np.arange(lattice.volume), [sites, lattice.forward[sites, directions]])
    is_varying, is_odd = np.repeat(is_touched, 3), np.repeat(lattice.parity == 1, 3)

    def parts(field: Links) -> list[Complexes]:
        whole = dirac_matrix(model, field)
        return [whole] if model.mass else [-whole[~is_odd][:, is_odd], whole[is_odd][:, ~is_odd]]

    firsts = parts(links)
    masks = [is_varying] if model.mass else [is_varying[is_odd], is_varying[~is_odd]]
    blocks = list(map(_Block, firsts, masks))
    for alone in np.eye(len(subset.groups), dtype=np.intp):
        fields = _rotated(links, _link_powers(links, subset, np.outer((1, 2), alone)))
        for block, first, *others in zip(blocks, firsts, *map(parts, fields), strict=True):
            block.by_rotation.append(np.array([block.reduce(x - first) for x in (first, *others)]))
    return blocks


def _link_powers(links: Links, subset: Subset, by_group: Powers) -> Powers:
    powers = np.zeros((len(by_group), links.size // 9), np.intp)
    for group, column in zip(subset.groups, by_group.T, strict=True):
        powers[:, group] = column[:, None]
    return powers


def _rotated(links: Links, powers: Powers) -> Links:
    return links * CENTRE[powers].reshape(-1, *links.shape[:-2], 1, 1)


def _log_determinant(matrices: Complexes) -> Complexes:
    phase, log_size = np.linalg.slogdet(matrices)
    return np.asarray(log_size + 1j * np.angle(phase))
