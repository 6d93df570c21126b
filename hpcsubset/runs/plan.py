"""Settle what a run is: a new one from the settings, or a stored one that they must fit."""

import platform
import secrets
import socket
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import scipy

from hpcsubset.engines.canonical.weights import check_canonical
from hpcsubset.engines.choice import choose_engine
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import PHYSICS
from hpcsubset.inputs.options import check_resume
from hpcsubset.parallel.world import Communicator, library
from hpcsubset.physics.su3 import Links
from hpcsubset.runs.settings import RunSettings
from hpcsubset.sampling.measurement import columns
from hpcsubset.sampling.proposals.choice import resolve
from hpcsubset.storage.gauge.link_files import read_links
from hpcsubset.storage.runs.description import Description, Job, Point
from hpcsubset.storage.runs.drivers import hdf5_build
from hpcsubset.version import VERSION

Note = Callable[[str], None]

_ARITHMETIC = ("hpcsubset", "numpy", "scipy")  # whose versions may change the last bits
_VALUES_SHOWN = 6


def say_nothing(text: str) -> None:
    """The `Note` of a rank that does not speak."""


def history_columns(point: Point) -> tuple[str, ...]:
    return ("chain", "step", *columns(point.model, point.options))


def this_job(communicator: Communicator, isa: str) -> Job:
    h5py_version, hdf5_version, _ = hdf5_build()
    versions = {
        "hpcsubset": VERSION,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "h5py": h5py_version,
        "hdf5": hdf5_version,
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


def new_run(settings: RunSettings, note: Note) -> Description:
    points = settings.points
    if not points or len(set(map(_identity, points))) < len(points):
        raise InputError("a run needs at least one point, and each point only once")
    settled = tuple(map(_settled, points))
    return Description(
        secrets.randbits(48) if settings.seed is None else settings.seed,
        settled,
        tuple(map(history_columns, settled)),
        settings.start,
        settings.save_links_every,
        settings.checkpoint_every,
        jobs=(),
        start_links=_start_links(settled, settings.start, note),
    )


def resumed_run(stored: Description, settings: RunSettings, note: Note) -> Description:
    """`stored` with what a resume may change. All else must agree, in any order of the points."""
    path, given = settings.output, {_identity(point): point for point in settings.points}
    if given.keys() != set(map(_identity, stored.points)):
        check_resume(path, _axes(stored.points), _axes(settings.points))
        raise InputError(
            f"{path} has other combinations of these parameters: "
            "resume it with its own, or choose another output"
        )
    pairs = [(old, given[_identity(old)]) for old in stored.points]
    for (old, new), names in zip(pairs, stored.columns, strict=True):
        wanted = replace(new, steps=old.steps).parameters()
        check_resume(path, old.parameters(), wanted, may_grow=["chains"])
        if history_columns(_settled(old)) != names:
            raise InputError(
                f"{path} has other measurements than this release makes: continue it with "
                f"hpcsubset {stored.jobs[-1].versions['hpcsubset']}"
            )
    if settings.seed is not None:
        check_resume(path, stored.parameters(), {"seed": settings.seed})
    if settings.start != stored.start and not _has_same_links(stored, settings.start, note):
        check_resume(path, stored.parameters(), {"start": settings.start})
    return replace(
        stored,
        points=tuple(replace(old, steps=new.steps, chains=new.chains) for old, new in pairs),
        save_links_every=settings.save_links_every,
        checkpoint_every=settings.checkpoint_every,
    )


def change_of_arithmetic(last: Job, job: Job) -> str:
    """What to tell the user if a resumed chain may round otherwise than before, or ""."""
    facts = [("the instruction set", last.instruction_set, job.instruction_set)]
    facts += [(name, last.versions[name], job.versions[name]) for name in _ARITHMETIC]
    changes = [f"{name} was {old} and is now {new}" for name, old, new in facts if old != new]
    if not changes:
        return ""
    return (
        f"{', '.join(changes)}: the chain stays exact, but not equal bit for bit to an unbroken one"
    )


def _identity(point: Point) -> object:
    return point.model, point.options.ensemble


def _settled(point: Point) -> Point:
    """`point` with its engine and proposal named, if it can be sampled."""
    model, options = point.model, point.options
    if model.mu.imag:
        raise InputError(f"a run needs a real mu, not {model.mu}: only weight takes another")
    engine = choose_engine(model, point.engine, needs_abs_mean=options.needs_abs_mean)
    if options.canonical:
        check_canonical(model)
    return replace(point, engine=engine, options=resolve(options, engine))


def _start_links(points: Sequence[Point], start: str, note: Note) -> Links | None:
    if start in ("hot", "cold"):
        return None
    if len({point.model.lattice for point in points}) > 1:
        raise InputError("one file of links cannot start several lattices: start hot or cold")
    file = read_links(start, points[0].model.lattice)
    for line in file.notes:
        note(line)
    return file.links


def _has_same_links(stored: Description, start: str, note: Note) -> bool:
    """Whether `start` is the file of links that the run began from, under another name."""
    if stored.start_links is None:
        return False
    links = _start_links(stored.points, start, note)
    return links is not None and np.array_equal(links, stored.start_links)


def _axes(points: Sequence[Point]) -> dict[str, str]:
    """The values of each parameter that tells points apart, as a user would list them."""
    axes, rows = {}, [point.parameters() for point in points]
    for name in (*PHYSICS, "ensemble"):
        found = list(map(str, sorted({row[name] for row in rows})))
        short = f"{found[0]},...,{found[-1]} ({len(found)} values)"
        axes[name] = ",".join(found) if len(found) <= _VALUES_SHOWN else short
    return axes
