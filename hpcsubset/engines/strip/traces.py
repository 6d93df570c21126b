"""Traces of the product of all slices, by quark number, and their rounding errors."""

import itertools
import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.strip.bundle import COLUMNS, Bundle
from hpcsubset.engines.strip.tables import Field
from hpcsubset.engines.sums import Canonical
from hpcsubset.physics.model import Model

LN2 = math.log(2)
EPSILON = float(np.finfo(np.float64).eps)


def traces(
    model: Model, isa: str, bundle: Bundle, field: Field, bounded: bool = False
) -> Canonical:
    """For the bundle's quark numbers. The bounds are 0 unless `bounded`."""
    product = bundle.identity()
    slices = [bundle.slice_steps(field, t) for t in range(model.lattice.nt)]
    log_norms = bundle.propagate(isa, slices, field.tables, product)

    quarks, groups = np.unique(bundle.quarks, return_inverse=True)
    terms = bundle.traces(product) * (-1.0 if model.periodic else 1.0) ** bundle.quarks
    log_units = LN2 * product.exponents
    log_errors = np.full(len(terms), -math.inf)
    if bounded:
        log_errors = _log_errors(model, isa, bundle, field, log_norms)
    # A tile that has vanished keeps the exponent that it last had, which must not set the scale.
    log_sizes = np.maximum(log_norms[:, -1], log_errors)
    log_scales = np.array([log_sizes[groups == n].max() for n in range(len(quarks))])
    log_scales[np.isinf(log_scales)] = 0
    log_units[terms == 0] = -math.inf
    values = np.zeros(len(quarks), np.complex128)
    np.add.at(values, groups, terms * np.exp(log_units - log_scales[groups]))
    bounds = np.zeros(len(quarks))
    np.add.at(bounds, groups, np.exp(log_errors - log_scales[groups]))
    if bounded:  # a logarithm's own rounding is a relative error of the number
        bounds += 4 * EPSILON * (abs(log_scales) + abs(field.log_scale)) * abs(values)
    return Canonical(quarks, log_scales + field.log_scale, values, bounds)


def prepare(bundle: Bundle) -> None:
    """Build now what the first bounded trace would, so that it takes no longer than the others."""
    _probes(bundle)
    for stage, t, transposed in itertools.product(bundle.stages, (0, 1), (False, True)):
        bundle.steps(stage, t, transposed)


def with_conjugates(weights: Canonical) -> Canonical:
    """Add the negative quark numbers to those from 0 up."""
    quarks, log_scales, values, bounds = weights
    return Canonical(
        np.concatenate([-quarks[:0:-1], quarks]),
        np.concatenate([log_scales[:0:-1], log_scales]),
        np.concatenate([values[:0:-1].conj(), values]),
        np.concatenate([bounds[:0:-1], bounds]),
    )


def fugacities(model: Model, weights: Canonical) -> tuple[float, NDArray[np.complex128]]:
    """A common log_scale, and what multiplies each value in the sum over the quark numbers."""
    exponents = weights.log_scales + weights.quark_numbers * complex(model.mu) * model.lattice.nt
    exponents[(weights.values == 0) & (weights.bounds == 0)] = -math.inf
    log_scale = float(exponents.real.max())
    return log_scale, np.exp(exponents - (log_scale if math.isfinite(log_scale) else 0))


def _log_errors(
    model: Model,
    isa: str,
    bundle: Bundle,
    field: Field,
    log_norms: NDArray[np.float64],
) -> NDArray[np.float64]:
    """ln of each tile's share of the rounding error of the traces.

    To first order a slice T adds at most precision * |later| |T| |earlier|, in Frobenius norms of
    the products on its two sides. A tile of random vectors, sent backwards, measures |later|.
    """
    probes, start = _probes(bundle)
    product = probes.empty()
    product.tiles[...] = start
    times = reversed(range(model.lattice.nt))
    slices = [bundle.slice_steps(field, t, transposed=True) for t in times]
    later = probes.propagate(isa, slices, field.tables, product)[:, ::-1]

    owners = bundle.layout[:, 0]
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    earlier = np.logaddexp.reduceat(2 * log_norms, firsts, axis=0) / 2
    of_identity = np.log([[sector.counts.sum()] for sector in bundle.sectors]) / 2
    sides = np.hstack([of_identity, earlier[:, :-1]]) + np.hstack([later[:, 1:], of_identity])

    # |T| is at most the largest singular value of [[B, 1], [1, 0]] for each of 6 - |q| modes.
    log_slice = (6 - abs(bundle.quarks)) * math.asinh(1 + abs(model.mass))
    log_precision = math.log(4 * (1 + abs(model.beta)) * field.precision)
    log_tiles = np.log(np.bincount(owners))
    return np.asarray(
        (np.logaddexp.reduce(sides, axis=1) - log_tiles)[owners] + log_slice + log_precision
    )


@cache
def _probes(bundle: Bundle) -> tuple[Bundle, NDArray[np.float64]]:
    """One tile a sector, of fixed random phases: a matrix times it has about its Frobenius norm."""
    sectors = [
        sector._replace(starts=sector.starts[:1], ends=sector.ends[:1], counts=sector.counts[:1])
        for sector in bundle.sectors
    ]
    probes = Bundle(sectors, {})
    angles = np.random.default_rng(0).uniform(0, 2 * math.pi, (probes.layout[-1, 2], COLUMNS))
    return probes, np.stack([np.cos(angles), np.sin(angles)], axis=1) / math.sqrt(COLUMNS)
