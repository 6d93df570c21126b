"""Which estimators have no variance, judged from the physics and not from a sample.

A column is divided by the sampled weight. If that has zeros, the column has poles, and a run that
happens to miss them has a wrong mean with a small error. At the distance a from zeros that take c
real conditions, let the weight be a^z and the column a^-k. The column then exceeds x with the
probability x^-alpha, where alpha = (c + z) / k. It has a variance only if alpha > 2.
"""

import math

from hpcsubset.physics.model import Model
from hpcsubset.physics.subsets import Subset
from hpcsubset.storage.runs.run_file import PointRecord

_FEWEST_VISITS = 10  # to where a tail is cut off, for the cut to count


def tail_index(point: PointRecord, derivatives: float) -> float:
    """alpha, for a column with so many derivatives of the weight. Canonical weights have all."""
    subsets = {chain.subset for chain in point.chains if chain.steps}
    return min(
        (_index(point.model, each, point.steps, derivatives) for each in subsets), default=math.inf
    )


def why_no_variance(model: Model) -> str:
    return (
        "the sampled weight has zeros, near which they have no variance: take a subset with more "
        f"members, such as {'tslice' if model.lattice.spatial_volume < 12 else 'reflected:64'}"
    )


def _index(model: Model, subset: Subset, steps: int, derivatives: float) -> float:
    """The weight vanishes only where all members do."""
    members, lattice = min(subset.most_members, 1000), model.lattice
    # Without a real mu the determinant is a squared modulus, so its zeros are double. A mass lifts
    # them, and a real mu parts them.
    conditions, order = members * min(lattice.dimensions, 2), 2 * model.flavours
    gap = max(abs(model.mass) * lattice.volume, abs(model.mu.real) * lattice.nt)
    if steps * min(gap, 1) ** (conditions + order) < _FEWEST_VISITS and gap < 1 / 2:
        return (conditions + order) / min(derivatives, order)
    if abs(model.mu.real) <= math.asinh(abs(model.mass)):
        return math.inf
    return (2 * members + model.flavours) / min(derivatives, model.flavours)
