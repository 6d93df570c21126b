"""From the keys that a user gave, and the run file that is resumed, to a run's settings."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.keys import MAX_CHAINS, PHYSICS
from hpcsubset.physics.model import Model
from hpcsubset.runs.plan import stored_settings
from hpcsubset.runs.settings import RunSettings
from hpcsubset.sampling.options import ChainOptions

DEFAULT_OUTPUT = Path("run.h5")
SCANNED = ("lattice", "beta", "mass", "mu")  # the order of a scan's points: the last is fastest


def make_settings(given: Mapping[str, Any]) -> RunSettings:
    """`given` comes from `keys.read_keys`. Not collective, and changes no file."""
    output = given.get("output", DEFAULT_OUTPUT)
    stored = stored_settings(output) if given.get("resume") else None
    base = stored or RunSettings(output, points=())
    settings = replace(
        base,
        points=_points(given, tuple(each for each in base.points if isinstance(each, Model))),
        options=replace(base.options, **_fields_of(ChainOptions, given)),
        **_fields_of(RunSettings, given),
    )
    if len(settings.points) * settings.chains > MAX_CHAINS:
        raise InputError(
            f"{len(settings.points)} points of {settings.chains} chains are past the limit of "
            f"{MAX_CHAINS} chains in one file: split the scan"
        )
    return settings


def scan_size(given: Mapping[str, Any]) -> int:
    return math.prod(len(given[name]) for name in SCANNED if name in given)


def _fields_of(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: given[field.name] for field in fields(kind) if field.name in given}


def _points(given: Mapping[str, Any], stored: tuple[Model, ...]) -> tuple[Model, ...]:
    picks_from_stored = "point" in given and len(stored) > 1
    if stored and not picks_from_stored and not given.keys() & PHYSICS.keys():
        return stored
    axes: dict[str, tuple[Any, ...]] = {}
    for name in (*SCANNED, *(name for name in PHYSICS if name not in SCANNED)):
        if name in given:
            axes[name] = given[name] if name in SCANNED else (given[name],)
        elif stored:
            axes[name] = tuple(dict.fromkeys(getattr(point, name) for point in stored))
    if "lattice" not in axes:
        absent = f"there is no {given.get('output', DEFAULT_OUTPUT)} to resume, and "
        raise InputError(
            f"{absent if given.get('resume') else ''}no lattice was given: "
            "add one, such as --lattice 4x4, or an input file"
        )
    scanned = " and ".join(name for name, axis in axes.items() if len(axis) > 1)
    values.check_scan_size(scanned, math.prod(map(len, axes.values())))
    rows = itertools.product(*axes.values())
    points = tuple(Model(**dict(zip(axes, row, strict=True))) for row in rows)
    if "point" not in given:
        return points
    if given["point"] >= len(points):
        raise InputError(
            f"the scan has no point {given['point']}: its points are 0 to {len(points) - 1}"
        )
    return (points[given["point"]],)
