"""Settle what a run is: a new one from the settings, or a stored one that they must fit.

All that can be refused is refused here, before any pilot has run or any file has changed.
"""

import os
import platform
import secrets
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import scipy

from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import PHYSICS, comparable
from hpcsubset.inputs.options import check_resume, numbered_file
from hpcsubset.parallel import threads
from hpcsubset.parallel.world import Communicator, library
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.runs.checks import check_columns, check_memory, resolved
from hpcsubset.runs.cost import estimated_step
from hpcsubset.runs.settings import SCANNED, RunSettings
from hpcsubset.sampling.ensembles import ENSEMBLES
from hpcsubset.sampling.measurement import columns
from hpcsubset.sampling.options import UNFLAGGED
from hpcsubset.storage.gauge.link_files import read_links
from hpcsubset.storage.lease import lease_of
from hpcsubset.storage.runs.description import AUTO, ROW_LABELS, Description, Job, Point, Request
from hpcsubset.storage.runs.drivers import hdf5_build
from hpcsubset.storage.runs.run_file import read_description
from hpcsubset.version import VERSION

Note = Callable[[str], None]

_ARITHMETIC = ("hpcsubset", "numpy", "scipy", "BLAS")  # whose versions may change the last bits
_TELL_APART = (*PHYSICS, "ensemble")  # the points of a run
_VALUES_SHOWN = 6
_DAY = 86_400


def say_nothing(text: str) -> None:
    """The `Note` of a rank that does not speak."""


def counted(number: float, thing: str) -> str:
    return f"{number:g} {thing}" if number == 1 else f"{number:g} {thing}s"


def history_columns(point: Request) -> tuple[str, ...]:
    return (*ROW_LABELS, *columns(point.model, point.options))


def this_job(communicator: Communicator, isa: str) -> Job:
    h5py_version, hdf5_version, _ = hdf5_build()
    versions = {
        "hpcsubset": VERSION,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "h5py": h5py_version,
        "hdf5": hdf5_version,
        "BLAS": threads.blas_kernels(),
        "mpi": (communicator.has_mpi and library()) or "none",
    }
    started = datetime.now(UTC).isoformat(timespec="seconds")
    return Job(started, socket.gethostname(), communicator.size, isa, versions)


def is_resumed(settings: RunSettings) -> bool:
    """Whether there is a file to continue. One that is not to be continued is refused."""
    path = settings.output
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}, so create it")
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is not a file: name one, such as run.h5")
        if path.exists() and not settings.resume:
            raise InputError(
                f"{path} exists: add --resume to continue it, or choose another output"
            )
        return path.exists()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}: choose another output") from None


def refuse_early(settings: RunSettings) -> None:
    """Before a lease is taken over from a job that may be only frozen."""
    is_old = is_resumed(settings)
    if os.path.lexists(lease_of(settings.output)):
        if is_old:
            resumed_run(read_description(settings.output), settings, say_nothing)
        else:
            new_run(settings, say_nothing)


def new_run(settings: RunSettings, note: Note) -> Description:
    points = tuple(map(_checked, _requests(settings).values()))
    check_memory(list(map(_runnable, points)))
    return Description(
        secrets.randbits(48) if settings.seed is None else settings.seed,
        points,
        tuple(map(history_columns, points)),
        settings.start,
        settings.save_links_every,
        settings.checkpoint_every,
        jobs=(),
        start_links=_start_links(points, settings.start, note),
    )


def advice(settings: RunSettings) -> str:
    """What to tell the user before a run, such as that its sums would take days, or ""."""
    if settings.remark:
        return settings.remark
    points = [resolved(each) for each in settings.points if not each.model.subset.is_automatic]
    seconds = max(
        (estimated_step(p).shared * min(p.steps, Request.steps) * p.chains for p in points),
        default=0,
    )
    if seconds < _DAY:
        return ""
    days = float(f"{seconds / _DAY:.1g}")
    return (
        f"one point with this subset takes roughly {counted(days, 'day')} of one core: "
        "--subset auto chooses one that reaches a given error sooner"
    )


def resumed_run(stored: Description, settings: RunSettings, note: Note) -> Description:
    """`stored` with what a resume may change, and with further points after its own.

    All else must agree, in any order of the points.
    """
    path, requests, points = settings.output, _requests(settings), []
    for old, names in zip(stored.points, stored.columns, strict=True):
        if (key := next((key for key in _answered_keys(old) if key in requests), None)) is None:
            _refuse_missing_points(path, stored.points, settings.points)
        points.append(_continued(path, old, requests.pop(key)))
        if isinstance(old, Point):
            check_columns(points[-1], names[len(ROW_LABELS) :])
    if settings.seed is not None:
        check_resume(path, stored.parameters(), {"seed": settings.seed})
    if settings.start != stored.start and not _has_same_links(stored, settings.start, note):
        check_resume(path, stored.parameters(), {"start": settings.start})
    added = tuple(map(_checked, requests.values()))
    points += added
    check_memory(list(map(_runnable, points)))
    if stored.start_links is not None:
        _check_one_lattice(points)
    if added and not settings.is_round:
        note(f"adding {counted(len(added), 'new point')} to {path}")
    return replace(
        stored,
        points=tuple(points),
        columns=(*stored.columns, *map(history_columns, added)),
        save_links_every=settings.save_links_every,
        checkpoint_every=settings.checkpoint_every,
    )


def change_of_arithmetic(last: Job, job: Job) -> str:
    """What to tell the user if a resumed chain may round otherwise than before, or ""."""
    facts = [("the instruction set", last.instruction_set, job.instruction_set)]
    known = (name for name in _ARITHMETIC if name in last.versions)
    facts += [(name, last.versions[name], job.versions[name]) for name in known]
    changes = [f"{name} was {old} and is now {new}" for name, old, new in facts if old != new]
    if not changes:
        return ""
    return (
        f"{', '.join(changes)}: the chain stays exact, but not equal bit for bit to an unbroken one"
    )


def _requests(settings: RunSettings) -> dict[tuple[object, ...], Request]:
    requests = {_request_key(point): point for point in settings.points}
    if not requests or len(requests) < len(settings.points):
        raise InputError("a run needs at least one point, and each point only once")
    return requests


def _checked(request: Request) -> Request:
    """A new point with its engine and proposal, unless a pilot is to choose them."""
    point = replace(request, automatic=request.left_to_program())
    runnable = _runnable(point)
    return point if point.model.subset.is_automatic else runnable


def _runnable(point: Request) -> Point:
    """`point` resolved or, in place of its pilot's choice, the first candidate that can run."""
    if not point.model.subset.is_automatic:
        return resolved(point)
    ensembles = list(ENSEMBLES) if "ensemble" in point.automatic else [point.options.ensemble]
    candidates = [
        replace(
            point,
            model=point.model.with_subset(subset),
            engine=engine,
            options=replace(point.options, ensemble=ensemble),
        )
        for subset, engine in (("none", point.engine), ("drawn:3", point.engine), ("full", "strip"))
        if point.engine in (engine, AUTO["engine"])
        for ensemble in reversed(ensembles)
    ]
    for candidate in candidates:
        with suppress(InputError):
            return resolved(candidate)
    return resolved(candidates[0])  # which says why


def _continued(path: Path, old: Request, request: Request) -> Request:
    """`old` with the steps, targets and chains of `request`, whose other settings must agree."""
    stored, asked = old.parameters(), request.parameters()
    # What is left to the program agrees with the choice that it has made.
    fixed = asked.keys() - {*_TELL_APART, "steps", "target_error", "subset_reason", *UNFLAGGED}
    for each in (stored, asked):  # under the name of the flag
        each["observables"] = each["observable_list"]
    fixed.remove("observable_list")
    fixed -= request.left_to_program() & {*old.automatic, "chains"}
    named = {name: value for name, value in asked.items() if name in fixed}
    check_resume(path, stored, named, may_grow=["chains"])
    return replace(
        old,
        steps=request.steps,
        targets=request.targets,
        chains=max(old.chains, request.chains),
        automatic=old.automatic - {"chains"} | request.automatic & {"chains"},
    )


def _key(parameters: Mapping[str, Any]) -> tuple[object, ...]:
    return tuple(comparable({name: parameters[name] for name in _TELL_APART}).values())


def _request_key(point: Request) -> tuple[object, ...]:
    ensemble = AUTO["ensemble"] if "ensemble" in point.automatic else point.options.ensemble
    return _key(point.parameters() | {"ensemble": ensemble})


def _answered_keys(point: Request) -> list[tuple[object, ...]]:
    """The requests that a stored point answers: its own, and those that name its choices."""
    forms = point.as_asked(), point.parameters()
    return [_key(first | {"ensemble": second["ensemble"]}) for first in forms for second in forms]


def _start_links(points: Sequence[Request], start: str, note: Note) -> Links | None:
    if start in ("hot", "cold"):
        return None
    _check_one_lattice(points)
    model, (path, number) = points[0].model, numbered_file("start", start)
    if number is None and len(stored := _points_in(path)) > 1:
        number = min(range(len(stored)), key=lambda k: _distance(stored[k].model, model))
        note(f"starting from point {number} of {path}, the nearest: --start {path}:N takes another")
    file = read_links(path, model.lattice, point=number)
    for line in file.notes:
        note(line)
    return file.links


def _points_in(path: Path) -> Sequence[Request]:
    """None unless it is a run file."""
    with suppress(InputError):
        return read_description(path).points
    return ()


def _distance(first: Model, second: Model) -> tuple[bool, float]:
    gaps = (abs(getattr(first, name) - getattr(second, name)) for name in ("mu", "mass", "beta"))
    return first.lattice != second.lattice, sum(gaps)


def _check_one_lattice(points: Sequence[Request]) -> None:
    if len({point.model.lattice for point in points}) > 1:
        raise InputError("one file of links cannot start several lattices: start hot or cold")


def _has_same_links(stored: Description, start: str, note: Note) -> bool:
    """Whether `start` is the file of links that the run began from, under another name."""
    if stored.start_links is None:
        return False
    links = _start_links(stored.points, start, note)
    return links is not None and np.array_equal(links, stored.start_links)


def _refuse_missing_points(
    path: Path, stored: Sequence[Request], given: Sequence[Request]
) -> NoReturn:
    old, new = (_axes([point.parameters() for point in each]) for each in (stored, given))
    asked, asks = (_axes([point.as_asked() for point in each]) for each in (stored, given))
    for name in _TELL_APART:
        if old[name] <= new[name] or asked[name] <= asks[name]:
            continue
        can_widen = name in SCANNED and not new[name] <= old[name]
        wider = f", or with {name} {_listed(old[name] | new[name])} to add points"
        raise InputError(
            f"{path} has {name} {_listed(old[name])}, not {_listed(new[name])}: resume it with "
            f"its own parameters{wider if can_widen else ''}, or choose another output"
        )
    raise InputError(f"{path} has points that these parameters leave out: resume it with its own")


def _axes(points: Sequence[Mapping[str, Any]]) -> dict[str, set[Any]]:
    """The values of each parameter that tells points apart."""
    return dict(zip(_TELL_APART, map(set, zip(*map(_key, points), strict=True)), strict=True))


def _listed(axis: set[Any]) -> str:
    def order(value: Any) -> Any:
        return value if isinstance(value, str) else (value.imag, value.real)

    found = list(map(str, sorted(axis, key=order)))
    short = f"{found[0]},...,{found[-1]} ({len(found)} values)"
    return ",".join(found) if len(found) <= _VALUES_SHOWN else short
