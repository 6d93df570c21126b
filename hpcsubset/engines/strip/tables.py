"""The few numbers of which a slice's sparse matrices are made, one table row per slice.

The functions keep the precision of the links, which may be long double.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, dagger, reunitarise

Numbers = NDArray[np.complex128]

MINORS = 20  # of a 3x3 matrix: 1, its entries, their cofactors and its determinant

# Where each group of numbers starts in a row. The row then repeats with the opposite sign.
HOP = 0  # the minors of the spatial hop, then their conjugates
LINKS = (2 * MINORS, 4 * MINORS)  # the same for the temporal link of each site
GAUGE = 6 * MINORS  # the weight of each triality
PLAQUETTE = GAUGE + 3  # the same, with the sum of the slice's two plaquettes as a factor
MASS = PLAQUETTE + 3  # (-2m)^r for r = 0, ..., 6
MASS_SLOPE = MASS + 7  # their derivatives by m
MEAN_HOP = MASS_SLOPE + 7  # the Haar mean of the squared modulus of a hop's minors, by their size
WIDTH = MEAN_HOP + 4

MEAN_SQUARED_MINORS = np.array([1, 2 / 3, 10 / 9, 2])

_SU3_TOLERANCE = 1e-14
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
_CORNERS = np.array(
    [
        3 * rows[:, None] + columns
        for rows, columns in ((_NEXT, _NEXT), (_LAST, _LAST), (_NEXT, _LAST), (_LAST, _NEXT))
    ]
).reshape(4, 9)


class Field(NamedTuple):
    """A link field, ready for the transfer matrix."""

    links: Links
    tables: Numbers  # shape (Nt, 2 WIDTH)
    log_scale: float  # of the factor that was taken out of the gauge weights
    in_temporal_gauge: bool  # whether the temporal links are 1 on all slices but the last
    precision: float  # the relative error of the links


def gauge_fixed(model: Model, links: Links) -> Field:
    """In the temporal gauge, unless the links are too far from SU(3) to be gauged away."""
    temporal = links[:-1, :, 0]
    defect = float(np.abs(temporal - reunitarise(temporal)).max())
    if not defect <= _SU3_TOLERANCE:
        return as_stored(model, links.copy())
    field = in_temporal_gauge(model, transformed(links, temporal_gauge(links)))
    return field._replace(precision=field.precision + defect)


def in_temporal_gauge(model: Model, links: Links) -> Field:
    """For links that are in that gauge up to rounding, which this removes in place."""
    links[:-1, :, 0] = np.eye(3)
    return as_stored(model, links)._replace(in_temporal_gauge=True)


def as_stored(model: Model, links: Links) -> Field:
    nt = len(links)
    hops = spatial_hops(links)
    tables = np.empty((nt, 2, WIDTH), links.dtype)
    row = tables[:, 0]
    matrices = np.stack([hops[:, 1] - hops[:, 0], links[:, 0, 0], links[:, 1, 0]], axis=1)
    matrices[1::2, 0] *= -1  # the staggered phase
    values = minors(matrices)
    row[:, :GAUGE] = np.concatenate([values, values.conj()], axis=-1).reshape(nt, -1)
    loops = np.sum(staples_after(links) * hops.conj(), axis=(1, 2, 3)) / 3
    row[:, GAUGE:PLAQUETTE], row[:, PLAQUETTE:MASS], log_scales = gauge_weights(loops, model.beta)
    powers = links.real.dtype.type(-2 * model.mass) ** np.arange(7)
    row[:, MASS:MASS_SLOPE] = powers
    row[:, MASS_SLOPE:MEAN_HOP] = -2 * np.arange(7) * powers[np.arange(-1, 6)]
    row[:, MEAN_HOP:] = MEAN_SQUARED_MINORS
    tables[:, 1] = -row
    precision = float(np.finfo(links.real.dtype).eps)
    return Field(links, tables.reshape(nt, -1), float(log_scales.sum()), False, precision)


def temporal_gauge(links: Links) -> Links:
    """Shape (Nt, 2, 3, 3): the product of the temporal links that lead up to each site."""
    products = np.empty_like(links[:, :, 0])
    products[0], products[1:] = np.eye(3), links[:-1, :, 0]
    for doubling in range((len(links) - 1).bit_length()):
        span = 2**doubling
        products[span:] = products[:-span] @ products[span:]
    return reunitarise(products)


def transformed(links: Links, gauge: Links) -> Links:
    """The field after the gauge transformation by one matrix per site."""
    ahead = np.stack([np.roll(gauge, -1, axis=0), gauge[:, ::-1]], axis=2)
    return gauge[:, :, None] @ links @ dagger(ahead)


def spatial_hops(links: Links) -> Links:
    """Shape (..., 2, 3, 3): a slice's two spatial links, both as paths from site 0 to site 1."""
    return np.stack([links[..., 0, 1, :, :], dagger(links[..., 1, 1, :, :])], axis=-3)


def staples_before(links: Links) -> Links:
    """The paths of `spatial_hops` by way of the previous slice."""
    return np.roll(dagger(links[:, :1, 0]) @ spatial_hops(links) @ links[:, 1:, 0], 1, axis=0)


def closing_staple(links: Links, site: int) -> Links:
    """The sum of the two other paths beside this site's temporal link on the last slice."""
    last, first = spatial_hops(links[-1]), spatial_hops(links[0])
    if site == 1:
        last, first = dagger(last), dagger(first)
    return np.asarray(np.sum(last @ links[-1, 1 - site, 0] @ dagger(first), axis=0))


def staples_after(links: Links) -> Links:
    """The paths of `spatial_hops` by way of the next slice."""
    later = np.roll(spatial_hops(links), -1, axis=0)
    return links[:, :1, 0] @ later @ dagger(links[:, 1:, 0])


def minors(matrices: Numbers) -> Numbers:
    """Shape (..., MINORS)."""
    entries = matrices.reshape(*matrices.shape[:-2], 9)
    a, b, c, d = (entries[..., corner] for corner in _CORNERS)
    cofactors = a * b - c * d
    determinant = np.sum(entries[..., :3] * cofactors[..., :3], axis=-1, keepdims=True)
    return np.concatenate([np.ones_like(determinant), entries, cofactors, determinant], axis=-1)


def gauge_weights(loops: Numbers, beta: float) -> tuple[Numbers, Numbers, NDArray[np.float64]]:
    """The means over z of z^k exp(-S) and of z^k Re(z loops) exp(-S), and ln of their unit.

    `loops` is the sum of a slice's two tr U_p / 3, so that S = beta (2 - Re(z loops)).
    """
    root = -0.5 + 0.5j * np.sqrt(loops.real.dtype.type(3))
    centre = np.array([1, root, root.conjugate()])
    fourier = centre[np.outer(range(3), range(3)) % 3] / 3
    plaquettes = (loops[..., None] * centre).real
    largest = np.max(beta * plaquettes, axis=-1)
    boltzmann = np.exp(beta * plaquettes - largest[..., None])
    return boltzmann @ fourier, (boltzmann * plaquettes) @ fourier, largest - 2 * beta
