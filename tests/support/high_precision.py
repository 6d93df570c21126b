"""Determinants and canonical weights in mpmath, against which rounding bounds are checked."""

from collections import defaultdict
from dataclasses import replace

import mpmath
import numpy as np

from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.gauge import plaquette_links, plaquette_traces

context = mpmath.MPContext()
context.dps = 120
CENTRE = context.unitroots(3)


def sigma(model, links, mu=None):
    """The subset's weight, with exact centre phases. `mu` may be any mpmath number."""
    mu = context.mpc(model.mu) if mu is None else mu
    field, traces = links.reshape(-1, 3, 3), plaquette_traces(links).tolist()
    total = 0
    for powers in np.ndindex(*[3] * len(model.subset.groups)):
        turns = np.zeros(len(field), int)
        for group, power in zip(model.subset.groups, powers, strict=True):
            turns[list(group)] = power
        twists = turns[plaquette_links(model.lattice)] @ [1, 1, -1, -1] % 3
        action = sum(1 - (CENTRE[k] * trace).real for k, trace in zip(twists, traces, strict=True))
        determinant = _determinant(_rows(model, field, turns, mu))
        total += determinant**model.flavours * context.exp(-model.beta * action)
    return total / model.subset.members


def canonical(model, links):
    """By quark number, from one Fourier transform in imaginary mu."""
    step = 1 if model.subset.name == "none" else 3
    top = 3 * model.flavours * model.lattice.spatial_volume // step
    angles = [2 * context.pi * j / (2 * top + 1) for j in range(2 * top + 1)]
    points = [(a, sigma(model, links, 1j * a / (step * model.lattice.nt))) for a in angles]
    return {
        step * k: context.fsum(value * context.expj(-k * a) for a, value in points) / len(points)
        for k in range(-top, top + 1)
    }


def _rows(model, field, turns, mu):
    """D as a dictionary of columns for each row."""
    lattice, fugacity = model.lattice, context.exp(mu)
    signs = hop_factors(replace(model, mu=0))[0].real
    rows = [
        defaultdict(int, {row: context.mpf(2 * model.mass)} if model.mass else {})
        for row in range(3 * lattice.volume)
    ]
    for link, y in enumerate(lattice.forward.ravel().tolist()):
        x, nu = divmod(link, lattice.dimensions)
        factor = CENTRE[turns[link]] * int(signs[x, nu]) * (fugacity if nu == 0 else 1)
        inverse = 1 / factor
        for a, b in np.ndindex(3, 3):
            entry = context.mpc(field[link, a, b])
            rows[3 * x + a][3 * y + b] += factor * entry
            rows[3 * y + b][3 * x + a] -= entry.conjugate() * inverse
    return rows


def _determinant(rows):
    """By pivoted elimination that skips zeros, so that long lattices are cheap."""
    result = context.mpc(1)
    for column in range(len(rows)):
        below = [number for number in range(column, len(rows)) if rows[number].get(column)]
        if not below:
            return context.mpc(0)
        best = max(below, key=lambda number: context.mag(rows[number][column]))
        others = [rows[number] for number in below if number != best]
        rows[column], rows[best] = rows[best], rows[column]
        pivot = rows[column].pop(column)
        reciprocal = 1 / pivot
        result *= pivot if best == column else -pivot
        for row in others:
            factor = row.pop(column) * reciprocal
            for place, entry in rows[column].items():
                row[place] -= factor * entry
    return result
