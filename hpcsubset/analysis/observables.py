"""The observables of a parameter point, from the columns of its histories."""

from collections.abc import Sequence

from hpcsubset.analysis.fluctuations import Column, Fluctuations
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord

REWEIGHTED = ("density", "condensate", "plaquette", "polyakov", "anti_polyakov")
NAMES = ("sign", *REWEIGHTED, "susceptibility")


def steps_of(chain: ChainRecord) -> int:
    return len(chain.history.get("sign", ()))


def chains_with(point: PointRecord, name: str) -> list[ChainRecord]:
    """Those that have measured this observable or column. Merged runs may differ in that."""
    column = "mass_curvature" if name == "susceptibility" else name
    return [chain for chain in point.chains if len(chain.history.get(column, ()))]


def columns(point: PointRecord, name: str) -> list[Column]:
    return [chain.history[name] for chain in chains_with(point, name)]


def observables(point: PointRecord) -> dict[str, Fluctuations]:
    """Those that were measured. Before the first step, the sign and the density without values."""
    if not chains_with(point, "sign"):
        return dict.fromkeys(("sign", "density"), Fluctuations.of_ratio([]))
    return {
        name: _observable(name, chains, point.model.lattice.volume)
        for name in NAMES
        if (chains := chains_with(point, name))
    }


def _observable(name: str, chains: Sequence[ChainRecord], volume: int) -> Fluctuations:
    signs = [chain.history["sign"] for chain in chains]
    if name == "sign":
        return Fluctuations.of_ratio(signs)
    if name != "susceptibility":
        return Fluctuations.of_ratio([chain.history[name] for chain in chains], signs)
    # (1/V) d^2 ln Z / dm^2 = Z'' / (V Z) - V condensate^2
    curvature = _observable("mass_curvature", chains, volume)
    condensate = _observable("condensate", chains, volume)
    slope = 2 * volume * condensate.value
    pairs = zip(curvature.deltas, condensate.deltas, strict=False)  # a NaN value has none
    return Fluctuations(
        curvature.value - volume * condensate.value**2,
        tuple(first - slope * second for first, second in pairs),
    )
