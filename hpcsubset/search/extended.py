"""sigma in long doubles, for the subsets of up to three members that only one engine sums."""

from collections.abc import Callable
from itertools import product
from typing import cast

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import plaquette_traces
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links

Matrices = NDArray[np.complexfloating]

GAIN = float(np.finfo(np.float64).eps / np.finfo(np.longdouble).eps)  # 2048 on x86

_OMEGA = (-1 + 1j * np.sqrt(np.longdouble(3))) / 2


def extended_sigma(
    model: Model, links: Links, log_scale: float, pause: Callable[[], None]
) -> complex:
    """In units of exp(log_scale). Calls `pause` often."""
    total = np.clongdouble(0)
    for turns in product(range(3), repeat=len(model.subset.groups)):
        field = cast(Links, links.reshape(-1, 3, 3).astype(np.clongdouble))
        for group, turn in zip(model.subset.groups, turns, strict=True):
            field[list(group)] *= _OMEGA**turn
        action = model.beta * np.sum(1 - plaquette_traces(field.reshape(links.shape)).real)
        log_det = _log_determinant(dirac_matrix(model, field.reshape(links.shape)), pause)
        if np.isfinite(log_det):
            total += np.exp(model.flavours * log_det - action - log_scale)
    return complex(total / model.subset.members)


def _log_determinant(matrix: Matrices, pause: Callable[[], None]) -> np.clongdouble:
    """By elimination in place. Complete pivoting keeps the entries from growing with Nt."""
    log = np.clongdouble(0)
    while matrix.size:
        pause()
        sizes = np.abs(matrix.real) + np.abs(matrix.imag)
        row, column = divmod(int(sizes.argmax()), len(matrix))
        matrix[[0, row]] = matrix[[row, 0]]
        matrix[:, [0, column]] = matrix[:, [column, 0]]
        if not (pivot := matrix[0, 0]):
            return np.clongdouble(-np.inf)
        log += np.log(pivot if (row == 0) == (column == 0) else -pivot)
        matrix[1:, 1:] -= np.outer(matrix[1:, 0] / pivot, matrix[0, 1:])
        matrix = matrix[1:, 1:]
    return log
