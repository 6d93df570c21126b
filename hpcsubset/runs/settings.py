"""What a run is asked to do: the options that were given, over what a resumed file was asked for.

No choice of the program enters here. runs/plan.py gives the stored points theirs back.
"""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from hpcsubset.analysis.observables import NAMES
from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.model_input import from_stored
from hpcsubset.inputs.options import MAX_CHAINS, MAX_STEPS, Given, TargetError
from hpcsubset.physics.subsets import MAX_MEMBERS
from hpcsubset.runs.checks import resolved
from hpcsubset.storage.runs.description import AUTO, Request
from hpcsubset.storage.runs.run_file import read_description

SCANNED = ("lattice", "beta", "mass", "mu")  # the order of a scan's points: the last is fastest


@dataclass(frozen=True)
class RunSettings:
    output: Path
    points: tuple[Request, ...]  # more than one makes a scan
    seed: int | None = None  # None takes the stored one, or draws one
    start: str = "hot"  # hot, cold or a file of links
    save_links_every: int = 0
    checkpoint_every: float = 60.0  # seconds
    wall_time: float | None = None  # seconds
    resume: bool = False
    isa: str | None = None
    adds_chains: bool = False  # `--chains auto` was given to this job, not only to an earlier one
    is_round: bool = False  # of a larger job, which adds points as a matter of course
    wants_advice: bool = field(default=False, compare=False)  # on the flags of `run`
    remark: str = field(default="", compare=False)  # on a default that had to give way


def make_settings(given: Given) -> RunSettings:
    """Not collective, and changes no file."""
    given = {"output": Path("run.h5")} | given
    if targets := given.get("target_error"):
        given["target_error"] = tuple(map(_with_known_name, targets))
    stored: tuple[Request, ...] = ()
    if given.get("resume") and os.path.isfile(given["output"]):  # noqa: PTH113 (never raises)
        run = read_description(given["output"])
        stored, given = run.points, run.parameters() | given
    points = _points(given, [point.as_asked() for point in stored])
    remark = ""
    if "subset" not in given and (large := [each for each in points if _is_too_large(each)]):
        automatic = (Request.from_parameters(p.as_asked() | {"subset": "auto"}) for p in large)
        points = tuple(next(automatic) if each in large else each for each in points)
        remark = f"the subset full is too large on {large[0].model.lattice}, so this run takes auto"
    if (chains := sum(point.chains for point in points)) > MAX_CHAINS:
        raise InputError(
            f"the {chains} chains of these {len(points)} points are past the limit of "
            f"{MAX_CHAINS} chains in one file: split the scan"
        )
    own = {each.name: given[each.name] for each in fields(RunSettings) if each.name in given}
    adds_chains = given.get("chains") == AUTO["chains"]
    return RunSettings(
        points=points, adds_chains=adds_chains, wants_advice=True, remark=remark, **own
    )


def scan_size(given: Given) -> int:
    return math.prod(len(given[name]) for name in SCANNED if name in given)


def _is_too_large(point: Request) -> bool:
    if point.model.subset.name != "full" or point.model.subset.members <= MAX_MEMBERS:
        return False
    with suppress(InputError):
        return not resolved(point)
    return True


def _with_known_name(target: TargetError) -> TargetError:
    if target.observable == "pressure":
        raise InputError(
            "the pressure comes from a whole scan, and a target holds for each point: "
            "set targets for phase_quenched_density and sign, which give the pressure"
        )
    return target._replace(observable=values.word("observable", target.observable, NAMES))


def _points(given: Given, stored: Sequence[Given]) -> tuple[Request, ...]:
    """A stored point gives what is not given. For a new one, the first on its lattice does."""
    if "point" in given and len(stored) > 1:  # it alone changes, and the others stay as they are
        number = given["point"]
        own = (
            _place(_scan(given, stored)[0])
            if given.keys() & SCANNED or number >= len(stored)
            else None
        )
        picked = [k for k, old in enumerate(stored) if _place(old) == own] if own else [number]
        kept = tuple(_point(old, given if k in picked else {}) for k, old in enumerate(stored))
        if picked:
            return kept
        return (*kept, _point(stored[0], given | _scan(given, stored)[0]))
    if stored and not given.keys() & SCANNED:
        return tuple(_point(old, given) for old in stored)
    at_place = defaultdict(list)
    for old in stored:
        at_place[_place(old)].append(old)
    first_on = {old["lattice"]: old for old in reversed(stored)}
    points = []
    for row in _scan(given, stored):
        if stored:
            olds = at_place.get(_place(row)) or [first_on.get(str(row["lattice"]), stored[0])]
        else:
            olds = [{"ensemble": AUTO["ensemble"]}]
        points += [_point(old, given | row) for old in olds]
    return tuple(points)


def _point(stored: Given, given: Given) -> Request:
    has_targets = bool((stored | given).get("target_error"))
    if has_targets != ("target_error" in stored):
        # The steps are a goal without targets and a limit with them, so they do not carry over.
        stored = stored | {"steps": MAX_STEPS if has_targets else Request.steps}
    return Request.from_parameters(stored | given)


def _place(parameters: Mapping[str, Any]) -> tuple[str, ...]:
    """In a scan."""
    return tuple(str(values.rounded(from_stored(name, parameters[name]))) for name in SCANNED)


def _scan(given: Given, stored: Sequence[Given]) -> list[Given]:
    """The scanned parameters of each point."""
    axes: dict[str, tuple[Any, ...]] = {}
    for name in SCANNED:
        if name in given:
            axes[name] = given[name]
        elif stored:
            axes[name] = tuple(dict.fromkeys(from_stored(name, old[name]) for old in stored))
    if "lattice" not in axes:
        absent = f"there is no {given['output']} to resume, and " if given.get("resume") else ""
        raise InputError(
            f"{absent}no lattice was given: add one, such as --lattice 4x4, or an input file"
        )
    scanned = " and ".join(name for name, axis in axes.items() if len(axis) > 1)
    values.check_scan_size(scanned, math.prod(map(len, axes.values())))
    rows = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    if given.get("point", 0) >= len(rows):
        raise InputError(
            f"the scan has no point {given['point']}: its points are 0 to {len(rows) - 1}"
        )
    return [rows[given["point"]]] if "point" in given else rows
