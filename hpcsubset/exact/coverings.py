"""Sum the monomer-dimer-baryon coverings of a lattice by moving a frontier through it.

An amplitude has four channels: three Taylor coefficients in the mass, and a twin of the first. The
twin starts from another number than 1, so it rounds differently, and the gap between the two at
the end measures what cancellations between baryon loops have cost.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpcsubset.exact import sites
from hpcsubset.exact.frontier import Frontier, Operator, Route, state_count

TWIN = math.pi / 4
_START = np.array([1.0, 0.0, 0.0, TWIN])
_BATCH_AMPLITUDES = 2**16  # start states move together, as many as stay in the cache


class Scaled(NamedTuple):
    """`values` times exp(`log_scale`)."""

    log_scale: float
    values: NDArray[np.float64]


Series = dict[int, Scaled]  # by baryon number, each with its own scale
Step = dict[int, Operator]  # by the change of the baryon number


def bytes_needed(route: Route) -> int:
    """For the operators, by measurement, and for two copies of the amplitudes of a batch."""
    states = state_count(route.sites, 0)
    baryon_numbers = 1 if route.along_time else route.lattice.spatial_volume + 1
    amplitudes = baryon_numbers * min(states**2, _BATCH_AMPLITUDES)
    return 1400 * states + 2 * _START.nbytes * amplitudes


def sum_coverings(route: Route, mass: float) -> Series:
    """The four channels of Z_b with periodic time, for every b."""
    halves = (
        (sense * baryons, Scaled(log_scale, values / 2))
        for flux in route.fluxes
        for baryons, (log_scale, values) in _sum_at_flux(route, flux, mass)
        for sense in (1, -1)  # the symmetries that relate start states may reverse b
    )
    return _collect(halves)


def _sum_at_flux(route: Route, flux: int, mass: float) -> Iterator[tuple[int, Scaled]]:
    """Terms of the trace over the frontier's states, with the opposite flux counted in."""
    frontier = Frontier(route.shape, flux)
    layers = _layers(route, frontier, mass)
    starts, counts = (np.array([0]), np.array([1])) if route.is_open else frontier.orbits()
    weights = counts * (-1) ** flux * (2 if flux else 1)  # a loop around the axis has its -1 too
    batch = max(1, _BATCH_AMPLITUDES // frontier.size)
    for first in range(0, len(starts), batch):
        rows = starts[first : first + batch]
        columns = np.arange(len(rows))
        amplitudes = np.zeros((frontier.size, len(_START), len(rows)))
        amplitudes[rows, :, columns] = _START
        series = {flux if route.along_time else 0: Scaled(0.0, amplitudes)}
        for layer in layers:
            for step in layer:
                series = _collect(_products(step, series))
            series = _normalised(series)
        for baryons, (log_scale, values) in series.items():
            trace = weights[first : first + batch] @ values[rows, :, columns]
            yield from _normalised({baryons: Scaled(log_scale, trace)}).items()


def _layers(route: Route, frontier: Frontier, mass: float) -> list[Iterable[Step]]:
    """For each cross-section, its links and then the handover of its sites to the next.

    The staggered phases count the axis as the last direction, so that no cross-section differs
    from another. Any order of the directions gives every loop the same sign.
    """
    phases = [(-1) ** sum(position) for position in np.ndindex(route.shape)]

    def layer(senses: list[int]) -> Iterator[Step]:
        yield from _links_inside(route, frontier)
        for site, phase in enumerate(phases):
            yield _handover(frontier, site, [sense * phase for sense in senses], mass)

    if route.is_open:  # one start state, so each operator is built, used and dropped
        return [layer([1, -1]), layer([])]  # a link that points the other way has the other sign
    return [list(layer([1]))] * route.length


def _links_inside(route: Route, frontier: Frontier) -> Iterator[Step]:
    for site, position in enumerate(np.ndindex(route.shape)):
        for nu, extent in enumerate(route.shape):
            phase, stride = (-1) ** sum(position[:nu]), math.prod(route.shape[nu + 1 :])
            ahead = np.sum(sites.link(phase), 0)
            if position[nu] < extent - 1:
                if extent > 2:
                    yield {0: frontier.operator(ahead, site, site + stride)}
                continue
            pair = site - (extent - 1) * stride, site
            parts = np.array(sites.link(-phase))  # seen from its far end, with the lower number
            if extent == 2:  # both links join the same two sites
                parts = parts @ ahead
            if nu == 0 and not route.along_time:
                windings = zip((0, -1, 1), parts, strict=True)
                yield {winding: frontier.operator(part, *pair) for winding, part in windings}
            else:
                yield {0: frontier.operator(np.sum(parts, 0), *pair)}


def _handover(frontier: Frontier, site: int, links: list[int], mass: float) -> Step:
    """Acts on states and channels together, since monomers raise the order in the mass."""
    terms = []
    for order, matrix in enumerate(sites.handover(links, mass)):
        channels = np.pad(np.eye(sites.ORDERS, k=-order), (0, 1))
        channels[-1, -1] = order == 0
        terms.append(
            sparse.kron(frontier.operator(matrix, site), sparse.coo_array(channels), "csr")
        )
    return {0: sparse.csr_array(sum(terms[1:], terms[0]))}


def _products(step: Step, series: Series) -> Iterator[tuple[int, Scaled]]:
    for change, operator in step.items():
        for baryons, (log_scale, values) in series.items():
            product = operator @ values.reshape(operator.shape[1], -1)
            if change == 0 or product.any():
                yield baryons + change, Scaled(log_scale, product.reshape(values.shape))


def _collect(terms: Iterable[tuple[int, Scaled]]) -> Series:
    """Add up the terms of equal baryon number, reusing their arrays."""
    series: Series = {}
    for baryons, term in terms:
        if baryons in series:
            small, term = sorted((series[baryons], term), key=lambda scaled: scaled.log_scale)
            term.values[...] += math.exp(small.log_scale - term.log_scale) * small.values
        series[baryons] = term
    return series


def _normalised(series: Series) -> Series:
    """Bring the largest amplitude of each baryon number near 1, and drop those that vanish."""
    result = {}
    for baryons, (log_scale, values) in series.items():
        if largest := max(values.max(), -values.min()):
            values /= largest
            result[baryons] = Scaled(log_scale + math.log(largest), values)
    return result
