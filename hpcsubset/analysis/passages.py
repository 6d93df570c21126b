"""Passages between the empty and the saturated lattice.

On a long strip the density jumps at the onset. There the error of the density is set by how often
the chain changes phase, and no autocorrelation time can show a phase that was never visited.
"""

import math

import numpy as np

from hpcsubset.analysis.observables import chains_with
from hpcsubset.exact.solver import ExactResult
from hpcsubset.physics.model import Model
from hpcsubset.storage.runs.run_file import PointRecord

LONG_STRIP = 16  # on shorter ones the density rises smoothly
FEWEST_PASSAGES = 20
_EMPTY, _SATURATED = 0.25, 0.75  # of the largest density
_NEGLIGIBLE_DENSITY = 1e-6


def count_passages(point: PointRecord) -> int | None:
    """In either direction and over all chains. None but for long strips and the strip engine."""
    lattice = point.model.lattice
    is_long = lattice.extents[1:] == (2,) and lattice.nt >= LONG_STRIP
    chains = chains_with(point, "density")
    if not (chains and point.ensemble == "subset" and (is_long or point.point.engine == "strip")):
        return None
    passages = 0
    for chain in chains:
        density = chain.history["density"] * chain.history["sign"]
        filling = density / math.copysign(3 * point.model.flavours, point.model.mu.real)
        saturated = filling[(filling < _EMPTY) | (filling > _SATURATED)] > _SATURATED
        passages += int(np.count_nonzero(np.diff(saturated)))
    return passages


def passage_warning(
    model: Model, passages: int | None, density_error: float, exact: ExactResult | None
) -> str | None:
    if passages is None or passages >= FEWEST_PASSAGES or model.lattice.nt < LONG_STRIP:
        return None
    few = f"few passages between the empty and the saturated lattice ({passages})"
    if exact is not None:
        missed = 3 * _rarer_phase(model, exact)  # what the density loses without that phase
        matters = missed > max(density_error / 2, _NEGLIGIBLE_DENSITY)
    else:
        matters = passages > 0
        if not matters and 0 < abs(model.mu) < _latest_onset(model):
            return (
                f"{few}: if mu is near the onset, the chain is stuck and its errors are too small"
            )
    if matters:
        return (
            f"{few} near the onset, so the errors are too small: run on until there are "
            f"{FEWEST_PASSAGES} or more"
        )
    return None


def _rarer_phase(model: Model, exact: ExactResult) -> float:
    """The share in Z of the empty or the saturated lattice, whichever is smaller."""
    log_fugacity = 3 * abs(model.mu) * model.lattice.nt
    log_terms = [
        log_z + baryons * log_fugacity
        for baryons in (0, model.lattice.spatial_volume)
        if (log_z := exact.canonical[baryons].log_z) is not None
    ]
    return math.exp(min(log_terms) - exact.log_z)


def _latest_onset(model: Model) -> float:
    """Past this mu saturation wins on every field: Hadamard's bound on a row of D, for Nx = 2."""
    return math.log(6 + 4 * model.mass**2) / 2
