"""The histories of a parameter point, gathered from its files, and the observables in them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hpcsubset.analysis.estimates import Fluctuations
from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.sampling.measurement import OBSERVABLES
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord

Distribution = tuple[Model, str]

# Outputs keep this order of the first release, and list any further observable after it.
FIRST_NAMES = (
    *("sign", "density", "condensate", "plaquette"),
    *("polyakov", "anti_polyakov", "susceptibility"),
)
NAMES = tuple(dict.fromkeys((*FIRST_NAMES, *OBSERVABLES)))


def distribution(point: PointRecord) -> Distribution:
    """Engines and proposals may differ within a point, since they sample one distribution."""
    return point.model, point.ensemble


def merge(points: Iterable[tuple[Path, PointRecord]]) -> list[PointRecord]:
    """In the order of first appearance. Refuses two chains of a point that share a stream."""
    merged: dict[Distribution, PointRecord] = {}
    sources: dict[tuple[Distribution, tuple[int, ...]], Path] = {}
    for path, point in points:
        for chain in (chain for chain in point.chains if chain.steps):
            if earlier := sources.get((distribution(point), chain.stream)):
                raise InputError(
                    f"{earlier} and {path} hold the same random stream (seed {chain.stream[0]}) at "
                    f"lattice {point.model.lattice}, mu = {point.model.mu:g}, which would count "
                    "twice: leave one out, or run it with another --seed"
                )
            sources[distribution(point), chain.stream] = path
        known = merged[distribution(point)].chains if distribution(point) in merged else ()
        merged[distribution(point)] = replace(point, chains=known + point.chains)
    return list(merged.values())


def chains_with(point: PointRecord, name: str) -> list[ChainRecord]:
    """Those that have measured this observable or column. Merged runs may differ in that."""
    column = "mass_curvature" if name == "susceptibility" else name
    return [chain for chain in point.chains if len(chain.history.get(column, ()))]


def columns(point: PointRecord, name: str) -> list[Reals]:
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
