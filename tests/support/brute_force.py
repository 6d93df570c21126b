"""A subset's means from one LAPACK determinant per member: slow, obvious, and without engines."""

from dataclasses import replace
from itertools import product

import numpy as np

from hpcsubset.physics import gauge
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.reflected import ReflectedSubset
from hpcsubset.physics.su3 import CENTRE


def members(model, links, subset=None):
    subset = subset or model.subset
    if isinstance(subset, ReflectedSubset):
        yield from _reflected_members(links, subset)
        return
    groups = subset.groups
    for powers in product(*subset.rotations):
        member = links.reshape(-1, 3, 3).copy()
        for group, power in zip(groups, powers, strict=True):
            member[list(group)] *= CENTRE[power]
        yield member.reshape(links.shape)


def _reflected_members(links, subset):
    """Each site is reflected by itself, in the field that the sites before it have left."""
    for number in range(subset.members):
        member = links
        for k, switches in enumerate(subset.switches):
            if (number & switches).bit_count() % 2:
                alone = {
                    "groups": subset.groups[k : k + 1],
                    "backwards": subset.backwards[k : k + 1],
                }
                member = replace(subset, **alone).reflect(member)
        yield member


def adjugate(matrix):
    """det(A) A^-1 by the singular value decomposition, so that A may be singular."""
    u, values, vh = np.linalg.svd(matrix)
    others = np.prod(np.where(np.eye(len(values), dtype=bool), 1, values), axis=1)
    return np.linalg.det(u @ vh) * (vh.conj().T * others) @ u.conj().T


def means(model, links, subset=None):
    """The fields of `Sums` from `abs_mean` on, but `rounding`, by name and without a scale."""
    quarter_turns = [replace(model, mu=model.mu + turn * 0.5j * np.pi) for turn in (1, -1)]
    subset = subset or model.subset
    rows = []
    for member in members(model, links, subset):
        matrix = dirac_matrix(model, member)
        ahead, behind = (dirac_matrix(turned, member) for turned in quarter_turns)
        dmatrix_dmu = (ahead - behind) / 2j
        det, cofactors = np.linalg.det(matrix), adjugate(matrix)
        boltzmann = np.exp(-gauge.wilson_action(links if subset.has_draw else member, model.beta))
        weight = det**model.flavours * boltzmann
        dweight_ddet = model.flavours * det ** (model.flavours - 1) * boltzmann
        polyakov = gauge.polyakov_loops(member).mean()
        rows.append(
            {
                "abs_mean": abs(weight),
                "sigma": weight,
                "dsigma_dmu": dweight_ddet * np.trace(cofactors @ dmatrix_dmu),
                "dsigma_dm": dweight_ddet * 2 * np.trace(cofactors),
                "plaquette": weight * (gauge.mean_plaquette(member) or 0),
                "polyakov": weight * polyakov,
                "anti_polyakov": weight * polyakov.conjugate(),
                "polyakov_square": weight * abs(polyakov) ** 2,
            }
        )
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}
