"""At imaginary mu: whether a chain has passed between the centre sectors as often as it should.

A step is in the sector whose cube root of unity is nearest to its Polyakov loop. The quarks favour
the sector that cancels most of the phase theta = Nt Im mu. Two sectors have equal weights at a
Roberge-Weiss point, and no autocorrelation time can show one that was never visited.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import chains_with
from hpcsubset.analysis.passages import FEWEST_PASSAGES, count_changes
from hpcsubset.analysis.warnings import Doubt
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

_WIDTH = 2 * math.pi / 3  # of a sector


def sector_warning(point: PointRecord, estimates: Mapping[str, Estimate]) -> Doubt | None:
    """If there were few changes, and another sector has enough weight to matter."""
    chains, density = chains_with(point, "imaginary_polyakov"), estimates.get("imaginary_density")
    if not (point.model.mu.imag and chains and density and density.value is not None):
        return None
    if all(chain.subset.quarks_per_term == 3 for chain in chains):  # each step sums all sectors
        return None
    sectors = [_sectors(chain.history) for chain in chains]
    changes = count_changes(sectors)
    if changes >= FEWEST_PASSAGES:
        return None
    shares = np.bincount(np.concatenate(sectors), minlength=3) / sum(map(len, sectors))
    favoured, offset = _favoured(point.model)
    # Chains that are stuck in different sectors cancel each other's densities.
    size = float(np.mean([abs(chain.history["imaginary_density"].mean()) for chain in chains]))
    share = max(1 - float(shares[favoured]), _rival_share(point.model, offset, size))
    if 2 * share * size <= density.statistical / 2 or density.is_rounding(share * size):
        return None
    return Doubt(
        f"few changes between the centre sectors ({changes}), so the errors are too small: "
        f"continue until there are {FEWEST_PASSAGES} or more",
        {name: 2 * share * max(abs(each.value or 0), size) for name, each in estimates.items()},
        FEWEST_PASSAGES / (changes + 2),
    )


def _sectors(history: Mapping[str, Reals]) -> NDArray[np.int64]:
    angles = np.arctan2(history["imaginary_polyakov"], history["polyakov"])
    return np.asarray(np.rint(angles / _WIDTH).astype(np.int64) % 3)


def _favoured(model: Model) -> tuple[int, float]:
    """The sector, and the size of what it leaves of theta, which is at most pi / 3."""
    theta = model.lattice.nt * model.mu.imag + (math.pi if model.periodic else 0)
    return round(-theta / _WIDTH) % 3, abs(math.remainder(theta, _WIDTH))


def _rival_share(model: Model, offset: float, density: float) -> float:
    """In Z, of the second sector, if ln Z of a sector falls as the square of its offset.

    The imaginary density is the slope of that parabola.
    """
    slope = model.lattice.spatial_volume * density
    if not offset:
        return 0.0
    gap = slope / (2 * offset) * ((_WIDTH - offset) ** 2 - offset**2)
    return math.exp(-gap) / (1 + math.exp(-gap))
