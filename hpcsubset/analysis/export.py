"""Observables with their fluctuations, in pyerrors' own JSON format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcsubset.analysis.estimates import FEWEST_STEPS
from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.analysis.observables import chains_with, observables
from hpcsubset.analysis.tables import label
from hpcsubset.storage.files import replacing
from hpcsubset.storage.runs.run_file import PointRecord
from hpcsubset.version import VERSION

SUFFIXES = (".json", ".json.gz")


def write_pyerrors(points: Sequence[PointRecord], path: Path) -> None:
    """For `pyerrors.input.json.load_json_dict`: {point: {"parameters", "observables"}}.

    A point is an ensemble and a chain a replica, named by its stream. Steps keep their numbers. So
    two exports are correlated just where they should be. pyerrors refuses very short chains.
    """
    content = {
        label(point.parameters()): {
            "parameters": point.parameters(),
            "observables": _as_pyerrors(point),
        }
        for point in points
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        load_pyerrors().input.json.dump_dict_to_json(
            content, str(temporary), f"hpcsubset {VERSION}", indent=0, gz=path.suffix == ".gz"
        )


def _as_pyerrors(point: PointRecord) -> dict[str, Any]:
    point = replace(point, chains=tuple(c for c in point.chains if c.steps >= FEWEST_STEPS))
    ensemble = label(point.parameters())
    return {
        name: load_pyerrors().Obs(
            [series.value + deltas for deltas in series.deltas],
            [f"{ensemble}|r{'_'.join(map(str, c.stream))}" for c in chains_with(point, name)],
            idl=[c.history["step"].astype(int).tolist() for c in chains_with(point, name)],
        )
        for name, series in observables(point).items()
        if series.has_error
    }
