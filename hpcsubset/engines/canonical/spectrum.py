"""One field's weight at any mu, from the eigenvalues of its transfer matrix.

With B_t the spatial hops and the mass of slice t, U_t its temporal links, and z = exp(mu Nt),

    M_t = [[-U_t^-1 B_t, U_t^-1], [U_t^dagger, 0]]
    det D = z^(-3 Vs) det(z + M_(Nt-1) ... M_0) times the product of the det U_t

Periodic time turns z into -z. A long product would lose its small eigenvalues, so it is cut into
k runs of slices, which form a block-cyclic matrix C with det(w - C) = det(w^k - product).
"""

import math
import sys

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hpcsubset.engines.canonical import fourier
from hpcsubset.errors import InputError
from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.gauge import wilson_action
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, dagger

Matrix = NDArray[np.complex128]

MAX_ROWS = 12_288  # of C; its Schur form then takes hours

# The growth allowed in one run. Shorter runs are more accurate, and cheap while C is small.
_TIGHT_GROWTH, _LOOSE_GROWTH, _FEW_ROWS = 1e3, 1e7, 400
_BACKWARD_ERROR = 32 * sys.float_info.epsilon  # of C and its Schur form, in units of the growth
_PROBES = 4
_FACTORS_A_LOGARITHM = 12


def slice_growth(model: Model) -> float:
    """A bound on the norm of any M_t, and of its inverse."""
    half_norm = math.hypot(model.mass, model.lattice.dimensions - 1)  # of B_t
    return half_norm + math.hypot(half_norm, 1)


def bytes_needed(model: Model) -> int:
    """For four copies of C. A model whose spectrum is out of reach on any machine is refused."""
    if (rows := 6 * model.lattice.spatial_volume * _run_count(model)) > MAX_ROWS:
        raise InputError(
            f"the canonical weights need the eigenvalues of a matrix of {rows} rows, past the "
            f"limit of {MAX_ROWS}: leave them out, or take a smaller lattice"
        )
    return 4 * 16 * rows**2


class Spectrum:
    """(det D)^flavours exp(-S) of one field, as a polynomial in exp(x) with x = mu Nt."""

    def __init__(self, model: Model, links: Links) -> None:
        self._model = model
        self._runs = _run_count(model)
        self._growth = slice_growth(model) ** math.ceil(model.lattice.nt / self._runs)
        self._triangle = _schur_form(_cyclic_matrix(model, links, self._runs))
        self._eigenvalues = self._triangle.diagonal().copy()
        self._probes = np.random.default_rng(0).standard_normal((len(self._triangle), _PROBES))
        self._log_det_links = np.log(np.linalg.det(links[..., 0, :, :])).sum()
        self._action = wilson_action(links, model.beta) if model.beta else 0.0

    def circle(self, x: float) -> fourier.Circle:
        """At |x|, which says as much as -|x| does, and keeps 1 / w from overflowing."""
        model, modes = self._model, 3 * self._model.lattice.spatial_volume
        log_z = abs(x) + 1j * (fourier.angles(model.flavours * modes) + np.pi * model.periodic)
        inverse_w = np.exp(-(log_z + 1j * np.pi) / self._runs)
        log_det, partial_sums = self._log_characteristic(inverse_w)
        peak = int(log_det.real.argmax())
        # A change E of C changes log det(w - C) by tr(E / (w - C)).
        error = _BACKWARD_ERROR * self._growth * self._resolvent_norm(inverse_w[peak])
        error += sys.float_info.epsilon * (2 * partial_sums[peak] + 32 * len(self._eigenvalues))
        action_error = 4 * sys.float_info.epsilon * abs(model.beta) * model.lattice.plaquette_count
        logs = model.flavours * (log_det + self._log_det_links + modes * log_z) - self._action
        values = np.exp(logs - logs[peak].real)
        return fourier.Circle(
            abs(x), logs[peak].real, values, model.flavours * error + action_error
        )

    def _log_characteristic(self, inverse_w: Matrix) -> tuple[Matrix, NDArray[np.float64]]:
        """log det(1 - C / w) at each w, and the sum of its partial sums, each of which rounds."""
        total, partial_sums = np.zeros_like(inverse_w), np.zeros(len(inverse_w))
        for first in range(0, len(self._eigenvalues), _FACTORS_A_LOGARITHM):
            some = self._eigenvalues[first : first + _FACTORS_A_LOGARITHM, None]
            product = (1 - some * inverse_w).prod(axis=0)
            total += np.log(np.where(product == 0, sys.float_info.min, product))
            partial_sums += np.abs(total)
        return total, partial_sums

    def _resolvent_norm(self, inverse_w: complex) -> float:
        """An estimate of the Frobenius norm of 1 / (w - C)."""
        if abs(inverse_w) * self._growth < 0.01:  # C is small beside w
            return abs(inverse_w) * math.sqrt(len(self._triangle))
        np.fill_diagonal(self._triangle, self._eigenvalues - 1 / inverse_w)
        solved = linalg.solve_triangular(self._triangle, self._probes, check_finite=False)
        return float(np.linalg.norm(solved)) / math.sqrt(_PROBES)


def _run_count(model: Model) -> int:
    log_growth, nt = math.log(slice_growth(model)), model.lattice.nt
    tight, loose = (
        math.ceil(nt / max(1, math.log(allowed) // max(log_growth, 1e-9)))
        for allowed in (_TIGHT_GROWTH, _LOOSE_GROWTH)
    )
    return max(loose, min(tight, _FEW_ROWS // (6 * model.lattice.spatial_volume)))


def _cyclic_matrix(model: Model, links: Links, runs: int) -> Matrix:
    lattice = model.lattice
    sites = lattice.spatial_volume
    field = links.reshape(lattice.nt, sites, lattice.dimensions, 3, 3)
    signs = hop_factors(model)[0].reshape(lattice.nt, sites, -1, 1, 1)
    hops = (signs * field)[:, :, 1:]
    ahead, behind = lattice.forward[:sites, 1:], lattice.backward[:sites, 1:]
    returns = -dagger(hops[:, behind, np.arange(lattice.dimensions - 1)])
    inverses, adjoints = np.linalg.inv(field[:, :, 0]), dagger(field[:, :, 0])
    cyclic = np.zeros((runs, 6 * sites, runs, 6 * sites), np.complex128)
    for run, slices in enumerate(np.array_split(np.arange(lattice.nt), runs)):
        upper, lower = np.eye(6 * sites, dtype=np.complex128).reshape(2, sites, 3, -1)
        for t in slices:
            source = lower - 2 * model.mass * upper
            for nu in range(lattice.dimensions - 1):
                source -= hops[t, :, nu] @ upper[ahead[:, nu]]
                source -= returns[t, :, nu] @ upper[behind[:, nu]]
            upper, lower = inverses[t] @ source, adjoints[t] @ upper
        cyclic[(run + 1) % runs, :, run] = np.reshape([upper, lower], (6 * sites, -1))
    return cyclic.reshape(runs * 6 * sites, -1)


def _schur_form(matrix: Matrix) -> Matrix:
    """The triangle alone: `scipy.linalg.schur` would spend as long again on the vectors."""
    triangle, *_, failed = linalg.lapack.zgees(
        lambda _: 0, matrix.T, compute_v=0, lwork=128 * len(matrix), overwrite_a=1
    )
    if failed:
        raise ArithmeticError("the eigenvalues of the transfer matrix did not converge")
    return np.asarray(triangle)
