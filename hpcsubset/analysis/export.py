"""Observables with their fluctuations, in pyerrors' own JSON format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcsubset.analysis.estimates import FEWEST_STEPS, load_pyerrors
from hpcsubset.analysis.observables import chains_with, observables
from hpcsubset.analysis.tables import label
from hpcsubset.storage.atomic import replacing
from hpcsubset.storage.runs.run_file import PointRecord
from hpcsubset.version import VERSION

SUFFIXES = (".json", ".json.gz")


def write_pyerrors(points: Sequence[PointRecord], path: Path) -> None:
    """For `pyerrors.input.json.load_json_dict`: {point: {"parameters", "observables"}}.

    A point is an ensemble and a chain a replica, named by its stream, so that observables from two
    exports are correlated just where they should be. pyerrors has no room for very short chains.
    """
    content = {
        label(point): {
            "parameters": point.model.parameters() | {"ensemble": point.ensemble},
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
    return {
        name: load_pyerrors().Obs(
            [series.value + deltas for deltas in series.deltas],
            [f"{label(point)}|r{'_'.join(map(str, c.stream))}" for c in chains_with(point, name)],
        )
        for name, series in observables(point).items()
        if series.has_error
    }
