"""The gradient of Re sigma / abs_mean over all links, for any subset that can be enumerated.

It is the sum over the members of Re c d ln w, with c = (w - ratio |w|) / (members abs_mean). A work
item inverts D at a few roots, and the kernel walks the members below them.
See docs/internals/search.md.

A gradient is held as a *force*: a 3x3 matrix T per link, so that dU = i A U changes the function by
Re tr(i A T). A is traceless, so the traces are free to carry the derivative in mu: it is the sum of
Re tr T over the temporal links.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines import dense, instruction_sets
from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.gauge import plaquette_links
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import CENTRE, Links, dagger

Matrices = NDArray[np.complex128]

MAX_DEPTH = 9  # of the walk below a root, which bounds an item's time and its rounding
_GROUPS_FOR_MANY_ROOTS = 10  # 27 roots fill the SIMD lanes better than 3, but take longer to invert
_MATRICES_A_ROOT = 5
_COLOURS = np.arange(3)


def bytes_needed(model: Model) -> int:
    """Roughly, for the dense matrices of one work item."""
    halves, size = dense.shape(model)
    return _MATRICES_A_ROOT * int(3 ** _root_digits(model)) * 16 * halves * size**2


def _root_digits(model: Model) -> int:
    return min(
        len(model.subset.groups), 3 if len(model.subset.groups) >= _GROUPS_FOR_MANY_ROOTS else 1
    )


class MemberGradient:
    """Cuts the gradient into work items that depend on the model alone. Ignores the model's mu."""

    def __init__(self, model: Model, isa: str) -> None:
        self.model = model
        self._walk: Callable[..., tuple[Matrices, Matrices, NDArray[np.float64]]]
        self._walk = instruction_sets.kernel("gradient", isa).walk
        groups = model.subset.groups
        self._root_digits = _root_digits(model)
        depth = min(len(groups) - self._root_digits, MAX_DEPTH)
        self._upper_groups = np.array(groups[depth:] or np.empty((0, 1)), int)
        self.items: int = 3 ** (len(groups) - depth - self._root_digits)

        walked = np.array(groups[:depth], int).reshape(depth)
        reversed_links = self._lay_out_hops(walked)
        self._lay_out_plaquettes(walked, reversed_links)

    def _lay_out_hops(self, walked: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Hop l is link l's forward block of D, and hop l + links its backward one.

        Returns which walked links have their backward hop first, since it is in the first half.
        """
        lattice = self.model.lattice
        halves, size = dense.shape(self.model)
        self._shape = halves, size, size
        self._factors = np.concatenate(hop_factors(replace(self.model, mu=0.0)), axis=None)
        tails, heads = np.arange(lattice.volume).repeat(lattice.dimensions), lattice.forward.ravel()
        temporal = np.arange(len(tails)) % lattice.dimensions == 0
        self._windings = np.concatenate([temporal, -1.0 * temporal])

        row_sites, column_sites = np.concatenate([tails, heads]), np.concatenate([heads, tails])
        half = lattice.parity[row_sites].astype(int) * (halves - 1)
        places = 3 * (dense.folded_places(lattice).astype(int) // halves)
        rows = places[row_sites, None] + _COLOURS
        columns = places[column_sites, None] + _COLOURS
        corner = half[:, None, None] * size
        self._entries = (corner + rows[:, :, None]) * size + columns[:, None, :]
        self._mirrored_entries = (corner + columns[:, :, None]) * size + rows[:, None, :]

        reversed_links = half[walked] == 1
        pairs = np.stack([walked, walked + len(tails)], axis=1)
        pairs[reversed_links] = pairs[reversed_links, ::-1]
        self._walked_hops = pairs.T if halves == 2 else pairs.reshape(1, -1)
        self._walked_rows = rows[self._walked_hops]
        self._walked_columns = columns[self._walked_hops]
        return np.asarray(reversed_links)

    def _lay_out_plaquettes(
        self, walked: NDArray[np.int64], reversed_links: NDArray[np.bool_]
    ) -> None:
        """Order them by the level of the walk at which their last link is fixed."""
        lattice = self.model.lattice
        sides = plaquette_links(lattice)[: lattice.plaquette_count if self.model.beta else 0]
        level, sense = np.zeros((2, lattice.volume * lattice.dimensions), np.int32)
        level[walked], sense[walked] = np.arange(len(walked)), np.where(reversed_links, -1, 1)
        closing = np.where(sense[sides], level[sides] + 1, 0).max(axis=1)
        self._sides = sides[np.argsort(closing, kind="stable")]
        self._schedule = (
            np.searchsorted(np.sort(closing), np.arange(len(walked) + 2)).astype(np.int32),
            level[self._sides],
            (sense[self._sides] * [1, 1, -1, -1] % 3).astype(np.int32),
        )

    def force(self, links: Links, mu: float, ratio: float, log_abs_mean: float, item: int) -> Links:
        """One item's part of the force, given the subset's ratio and ln abs_mean.

        It is not finite if a member on the way is singular.
        """
        model, field = self.model, links.reshape(-1, 3, 3)
        centres = self._root_centres(item, len(field))
        members = centres[:, :, None, None] * field
        factors = self._factors * np.exp(mu * self._windings)
        hops = factors[:, None, None] * np.concatenate([members, dagger(members)], axis=1)
        matrices = self._dirac_matrices(hops)
        phases, logs = np.linalg.slogdet(matrices)
        if not np.isfinite(logs).all():
            return np.full_like(links, np.nan)
        inverse = np.asarray(np.linalg.inv(matrices), np.complex128)
        halves, size, _ = self._shape
        exchange = (-1) ** size if halves == 2 else 1  # det [[0, A], [B, 0]] against det A det B

        left, right, g = self._project(inverse, hops)
        loops = _plaquette_loops(field[self._sides.T])
        turned = centres[:, self._sides]
        turns = (turned[..., :2] * turned[..., 2:].conj()).prod(axis=-1)[..., None] * CENTRE
        traces = np.trace(loops, axis1=2, axis2=3)[..., None] / 3
        x, totals, shares = self._walk(
            g,
            exchange * phases.prod(axis=1),
            model.flavours * logs.sum(axis=1) - log_abs_mean - len(model.subset.groups) * np.log(3),
            np.ascontiguousarray(model.beta * ((turns * traces[0]).real - 1)),
            *self._schedule,
            model.flavours,
            ratio,
        )
        force = model.flavours * self._quark_force(hops, inverse, totals, left @ x, right)
        strengths = model.beta / 3 * (shares * turns).sum(axis=(0, 2))
        traceless = loops - traces[..., None] * np.eye(3)
        np.add.at(force, self._sides.T, strengths[:, None, None] * traceless)
        return force.reshape(links.shape)

    def _root_centres(self, item: int, links: int) -> Matrices:
        """Shape (roots, links): the root of unity by which each root turns each link."""
        count = 3**self._root_digits
        numbers = item * count + np.arange(count)
        digits = numbers[:, None] // 3 ** np.arange(len(self._upper_groups)) % 3
        centres = np.ones((count, links), np.complex128)
        centres[:, self._upper_groups] = CENTRE[digits][:, :, None]
        return centres

    def _dirac_matrices(self, hops: Matrices) -> Matrices:
        matrices = np.zeros((len(hops), *self._shape), np.complex128)
        flat, links = matrices.reshape(len(hops), -1), hops.shape[1] // 2
        flat[:, self._entries[:links]] = hops[:, :links]
        flat[:, self._entries[links:]] += hops[:, links:]
        flat[:, :: self._shape[1] + 1] += 2 * self.model.mass
        return matrices

    def _project(self, inverse: Matrices, hops: Matrices) -> tuple[Matrices, Matrices, Matrices]:
        """D^-1 L, R D^-1 and G = R D^-1 L, where L and R belong to the walked hops."""
        half = np.arange(self._shape[0])[:, None, None]
        shape = (*inverse.shape[:2], 3 * self._walked_hops.shape[1], inverse.shape[2])
        right = (hops[:, self._walked_hops] @ inverse[:, half, self._walked_columns]).reshape(shape)

        def times_l(matrices: Matrices) -> Matrices:
            picked = matrices.mT[:, half, self._walked_rows]
            return np.ascontiguousarray(picked.reshape(*shape[:3], matrices.shape[2]).mT)

        return times_l(inverse), right, times_l(right)

    def _quark_force(
        self, hops: Matrices, inverse: Matrices, totals: Matrices, left_x: Matrices, right: Matrices
    ) -> Matrices:
        """The force of the sum of c ln det D, by the chain rule through G = R D^-1 L."""
        through_d = totals[:, None, None, None] * inverse - left_x @ right
        slopes = through_d.reshape(len(hops), -1)[:, self._mirrored_entries]
        half = np.arange(self._shape[0])[:, None, None, None]
        own_columns = np.arange(left_x.shape[3]).reshape(-1, 1, 3)
        slopes[:, self._walked_hops] += left_x[
            :, half, self._walked_columns[..., None], own_columns
        ]
        links = hops.shape[1] // 2
        parts = hops[:, :links] @ slopes[:, :links] - slopes[:, links:] @ hops[:, links:]
        return np.asarray(parts.sum(axis=0))


def _plaquette_loops(sides: Matrices) -> Matrices:
    """Shape (4, plaquettes, 3, 3): the force of tr(a b c^+ d^+) on each of a, b, c and d."""
    a, b, c, d = sides
    loop = a @ b @ dagger(d @ c)
    return np.stack([loop, dagger(a) @ loop @ a, -dagger(d) @ loop @ d, -loop])
