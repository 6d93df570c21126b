"""Every member of a subset with its own weight, for observables that no engine knows."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.tree import TreeEngine
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import plaquette_traces, wilson_action
from hpcsubset.physics.model import Model
from hpcsubset.physics.reflected import ReflectedSubset
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Choices, Subset

Complexes = NDArray[np.complex128]

_BATCH_BYTES = 2**23
_MATRICES_HELD = 12  # of the size of D, while the blocks are reduced


def bytes_needed(model: Model) -> int:
    return _MATRICES_HELD * 16 * (3 * model.lattice.volume) ** 2 + 6 * _BATCH_BYTES


def member_batches(model: Model, links: Links, subset: Subset) -> Iterator[tuple[Links, Complexes]]:
    """The members' fields and ln w, each with a leading axis. The first member is `links`."""
    options = subset.options(links)
    if isinstance(subset, ReflectedSubset) and subset.sites and not TreeEngine.objection(model):
        size, first = max(1, _BATCH_BYTES // links.nbytes), 0
        for item in TreeEngine(model).log_weights(links, subset):
            for logs in np.split(item, range(size, len(item), size)):
                choices = subset.choices(np.arange(first, first := first + len(logs)))
                yield subset.fields(links, options, choices), logs
        return
    blocks = _reduced_blocks(model, links, subset, options)
    size = max(1, _BATCH_BYTES // (links.nbytes + sum(block.matrix.nbytes for block in blocks)))
    action: float | NDArray[np.float64] = wilson_action(links, model.beta)
    for first in range(0, subset.members, size):
        choices = subset.choices(np.arange(first, min(first + size, subset.members)))
        fields = subset.fields(links, options, choices)
        if model.beta and not subset.has_draw:
            action = model.beta * (1 - plaquette_traces(fields, model.lattice).real).sum(axis=1)
        logs = np.sum([block.log_determinants(choices) for block in blocks], axis=0)
        # The real part may be -inf.
        yield fields, model.flavours * logs.real - action + 1j * model.flavours * logs.imag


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
        self._first, self._rows, self._columns = first, q[:, fixed:].conj().T, is_varying
        self.matrix = self._rows @ first[:, is_varying]
        self._changes: list[tuple[NDArray[np.intp], Complexes]] = []

    def add_group(self, blocks: Complexes) -> None:
        """Take the block in each option of the next group, and keep the columns that change."""
        changes = (blocks - self._first)[:, :, self._columns]
        columns = np.flatnonzero(changes.any(axis=(0, 1)))
        self._changes.append((columns, (self._rows @ changes[:, :, columns]).swapaxes(1, 2)))

    def log_determinants(self, choices: Choices) -> Complexes:
        transposes = np.repeat(self.matrix.T[None], len(choices), axis=0)
        for (columns, changes), options in zip(self._changes, choices.T, strict=True):
            transposes[:, columns] += changes[options]
        return np.asarray(self.log_factor + _log_determinant(transposes))


def _reduced_blocks(
    model: Model, links: Links, subset: Subset, options: list[Links]
) -> list[_Block]:
    """D itself or, without a mass, its two halves -D_eo and D_oe. Their determinants give det D."""
    lattice = model.lattice
    sites, directions = np.divmod(np.array(subset.groups, np.intp).ravel(), lattice.dimensions)
    is_touched = np.isin(np.arange(lattice.volume), [sites, lattice.forward[sites, directions]])
    is_varying, is_odd = np.repeat(is_touched, 3), np.repeat(lattice.parity == 1, 3)

    def parts(fields: Links) -> list[Complexes]:
        whole = dirac_matrix(model, fields)
        if model.mass:
            return [whole]
        return [-whole[..., ~is_odd, :][..., is_odd], whole[..., is_odd, :][..., ~is_odd]]

    masks = [is_varying] if model.mass else [is_varying[is_odd], is_varying[~is_odd]]
    blocks = list(map(_Block, parts(links), masks))
    for alone, variants in zip(np.eye(len(options), dtype=np.intp), options, strict=True):
        fields = subset.fields(links, options, np.outer(range(len(variants)), alone))
        for block, changed in zip(blocks, parts(fields), strict=True):
            block.add_group(changed)
    return blocks


def _log_determinant(matrices: Complexes) -> Complexes:
    phase, log_size = np.linalg.slogdet(matrices)
    return np.asarray(log_size + 1j * np.angle(phase))
