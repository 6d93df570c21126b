"""The blocks into which the transfer matrix falls, and the factors of a slice for each trace."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from hpcsubset.engines.strip import fock, tables
from hpcsubset.engines.strip.bundle import Bundle, Sector, Stages, States
from hpcsubset.engines.strip.fock import A, B, with_derivative

# Conjugation takes each of these quark numbers to its opposite, so that needs no trace.
WEIGHT_QUARKS = (0, 3, 6)
POLYAKOV_QUARKS = (-4, -1, 2, 5)


@cache
def weight_bundle(massive: bool, coupled: bool, quarks: Sequence[int] = WEIGHT_QUARKS) -> Bundle:
    """Its traces are the canonical weights. `coupled` says that beta is not 0."""
    return Bundle(list(_sectors(quarks, massive, _allowed(coupled))), _stages(massive, coupled))


@cache
def mean_bundle(massive: bool, coupled: bool) -> Bundle:
    """The weight bundle of quark number 0, with each spatial hop replaced by its Haar mean."""
    bundle = weight_bundle(massive, coupled, (0,))
    return Bundle(bundle.sectors, bundle.stages | {"hop": [fock.mean_hop()]})


@cache
def polyakov_bundle(massive: bool, coupled: bool, site: int) -> Bundle:
    """Its traces are the means of the weight times the centre elements along this site's links."""
    shift = 1 - site
    sectors = _sectors(POLYAKOV_QUARKS, massive, _allowed(coupled, shift))
    return Bundle(list(sectors), _stages(massive, coupled, shift))


@cache
def mass_bundle(coupled: bool) -> Bundle:
    """Its traces are the derivatives of the canonical weights by the mass."""
    stages = _with_derivatives(_stages(True, coupled))
    stages["mass"] = [with_derivative(fock.mass(), fock.mass(tables.MASS_SLOPE))]
    sectors = _sectors(WEIGHT_QUARKS, True, _allowed(coupled))
    return Bundle([_derivative_sector(sector, sector) for sector in sectors], stages)


@cache
def plaquette_bundle(massive: bool, coupled: bool) -> Bundle:
    """Its traces are the canonical weights times the sum of the plaquettes.

    At beta = 0 they lack the last slice's plaquettes, whose trialities no column has.
    """
    allowed = _allowed(coupled)
    stages = _with_derivatives(_stages(massive, coupled=False))
    weights = fock.triality_weights(tables.GAUGE).where(allowed)
    stages["hop"].append(with_derivative(weights, fock.triality_weights(tables.PLAQUETTE)))
    plain = _sectors(WEIGHT_QUARKS, massive, allowed)
    whole = _sectors(WEIGHT_QUARKS, massive, _allowed(coupled=True))
    return Bundle([_derivative_sector(*pair) for pair in zip(plain, whole, strict=True)], stages)


def _allowed(coupled: bool, shift: int = 0) -> States:
    """Without a gauge action the mean over the centre is a projector."""
    return np.asarray(coupled | ((fock.quarks(0) + shift) % 3 == 0))


def _stages(massive: bool, coupled: bool, shift: int = 0) -> Stages:
    return {
        "hop": list(fock.hop()),
        "gauge": [fock.triality_weights(tables.GAUGE, shift)] if coupled else [],
        "mass": [fock.mass()] if massive else [],
        "link0": list(fock.link(0)),
        "link1": list(fock.link(1)),
    }


def _with_derivatives(stages: Stages) -> Stages:
    return {name: [with_derivative(factor) for factor in stage] for name, stage in stages.items()}


def _sectors(quark_numbers: Sequence[int], massive: bool, allowed: States) -> Iterator[Sector]:
    # Without a mass, the number of filled modes that belong to even sites is conserved too.
    halves = np.array([fock.filled(A[0], B[1]), fock.filled(A[1], B[0])]) * (not massive)
    for quarks in quark_numbers:
        for half in range(7):
            spaces = allowed & (fock.quarks(0) + fock.quarks(1) == quarks) & (halves == half)
            if not spaces.any(axis=1).all():
                continue
            starts = np.flatnonzero(spaces[0])
            counts = np.ones_like(starts)
            if quarks == 0:  # conjugate states have conjugate diagonal entries: one stands for both
                counts += np.sign(fock.conjugates()[starts] - starts)
            starts = starts[counts > 0]
            yield Sector(quarks, spaces, starts, starts, counts[counts > 0])


def _derivative_sector(sector: Sector, derivative: Sector) -> Sector:
    spaces = np.concatenate([sector.spaces, derivative.spaces], axis=1)
    return sector._replace(spaces=spaces, ends=sector.starts + fock.SIZE)
