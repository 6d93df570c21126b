"""The histories of a parameter point, gathered from its files, and the observables in them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.estimates import Fluctuations
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import identity
from hpcsubset.physics.su3 import Reals
from hpcsubset.sampling.measurement import OBSERVABLES
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord, RunRecord

# Outputs keep this order of the first release, and list any further observable after it.
FIRST_NAMES = (
    *("sign", "density", "condensate", "plaquette"),
    *("polyakov", "anti_polyakov", "susceptibility"),
)
NAMES = tuple(dict.fromkeys((*FIRST_NAMES, *OBSERVABLES)))


def merge(runs: Sequence[tuple[Path, RunRecord]]) -> list[tuple[PointRecord, list[str]]]:
    """Each point with the chains of all files, and notes, in the order of first appearance.

    Engines and proposals may differ within a point, since they sample one distribution.
    """
    found: dict[Hashable, list[_Source]] = defaultdict(list)
    for path, run in runs:
        for record in run.points:
            found[identity(record.model), record.ensemble].append(_Source(path, run.notes, record))
    return [_merged(sources) for sources in found.values()]


class _Source(NamedTuple):
    path: Path
    notes: tuple[str, ...]
    record: PointRecord


def _merged(sources: Sequence[_Source]) -> tuple[PointRecord, list[str]]:
    """A chain that several files hold counts once, with all the steps that any of them has."""
    chains: dict[tuple[int, ...], tuple[Path, ChainRecord]] = {}
    notes: list[str] = []
    for path, damage, record in sources:
        notes += damage
        done = sum(chain.steps for chain in record.chains)
        if done < (planned := record.point.steps * len(record.chains)):
            notes.append(f"{path} is unfinished, with {done} of this point's {planned} steps")
        for chain in record.chains:
            if chain.stream in chains:
                earlier, twin = chains[chain.stream]
                if not _begin_alike(twin, chain):
                    raise InputError(
                        f"{earlier} and {path} hold different chains of the same random stream "
                        f"(seed {chain.stream[0]}) at lattice {record.model.lattice}, mu = "
                        f"{record.model.mu:g}, which are not independent: leave one out, or run "
                        "it with another --seed"
                    )
                notes.append(f"{earlier} and {path} hold the same chain, which is counted once")
                if (chain.steps, len(chain.history)) <= (twin.steps, len(twin.history)):
                    continue
            chains[chain.stream] = path, chain
    kept = tuple(chain for _, chain in chains.values())
    return replace(sources[-1].record, chains=kept), list(dict.fromkeys(notes))


def _begin_alike(first: ChainRecord, second: ChainRecord) -> bool:
    """Whether the shorter is the start of the longer, except for another machine's rounding."""
    steps = min(first.steps, second.steps)
    return all(
        np.allclose(first.history[name][:steps], second.history[name][:steps], equal_nan=True)
        for name in first.history.keys() & second.history.keys() & {"log_weight", *NAMES}
    )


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
