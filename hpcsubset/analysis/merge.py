"""Gather the chains of equal parameters from several run files."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from hpcsubset.analysis.observables import steps_of
from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.storage.runs.run_file import PointRecord

Key = tuple[Model, str]


def key(point: PointRecord) -> Key:
    """Engines and proposals may differ within a point, since they sample one distribution."""
    return point.model, point.ensemble


def merge(points: Iterable[tuple[Path, PointRecord]]) -> list[PointRecord]:
    """In the order of first appearance. Refuses two chains of a point that share a stream."""
    merged: dict[Key, PointRecord] = {}
    sources: dict[tuple[Key, tuple[int, ...]], Path] = {}
    for path, point in points:
        for chain in filter(steps_of, point.chains):
            if earlier := sources.get((key(point), chain.stream)):
                raise InputError(
                    f"{earlier} and {path} hold the same random stream (seed {chain.stream[0]}) at "
                    f"lattice {point.model.lattice}, mu = {point.model.mu:g}, which would count "
                    "twice: leave one out, or run it with another --seed"
                )
            sources[key(point), chain.stream] = path
        known = merged[key(point)].chains if key(point) in merged else ()
        merged[key(point)] = replace(point, chains=known + point.chains)
    return list(merged.values())
