"""What an installation consists of, what is wrong with it, and how to fix that."""

import os
import platform
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.sums import Extras, Sums
from hpcsubset.errors import InputError, SharedError
from hpcsubset.exact.closed_forms import two_by_two_parts
from hpcsubset.parallel import launcher, threads
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.world import library, world
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.settings import RunSettings
from hpcsubset.storage.runs import drivers
from hpcsubset.storage.runs.description import Request
from hpcsubset.storage.runs.run_file import read_run
from hpcsubset.version import VERSION

_OPEN_MPI_MARKS = ("Open MPI", "OpenRTE")

_TOLERANCE = 1e-10
_MASSLESS = Model(Lattice((2, 2)), mu=0.3)
_MASSIVE = Model(Lattice((4, 2)), mu=0.3, mass=0.1)
_STEPS = 20


class Finding(NamedTuple):
    check: str
    found: str
    status: Literal["ok", "advice", "problem"] = "ok"  # runs work despite advice
    fix: str | None = None


def diagnose() -> Iterator[Finding]:
    """Collective. The self-tests come last, so that the rest is known even if they crash."""
    yield Finding("version", f"hpcsubset {VERSION}, Python {platform.python_version()}")
    yield _library()
    yield _launcher()
    cores_per_rank = _cores_per_rank()
    yield _ranks(cores_per_rank)
    yield _hdf5()
    yield (instruction_set := _instruction_set())
    yield _blas_threads(cores_per_rank)
    if instruction_set.status == "problem":
        return
    for check, test in (("weights", _test_weights), ("run file", _test_short_run)):
        try:
            yield Finding(check, test())
        except (InputError, SharedError) as error:
            yield Finding(check, "the self-test failed", "problem", str(error))


def _library() -> Finding:
    if name := library():
        return Finding("MPI library", name)
    if reason := launcher.inheritance():
        fix = "for more ranks, start hpcsubset itself with mpirun or srun"
        return Finding("MPI library", f"not started, since {reason}", "advice", fix)
    fix = "load an MPI module, or pip install mpich"
    return Finding("MPI library", "none, so a job is one process", "advice", fix)


def _launcher() -> Finding:
    if started_by := launcher.detect():
        if fix := launcher.mismatch(world().size, library()):
            return Finding("launcher", started_by.name, "problem", fix)
        if "PRTE_LAUNCHED" in os.environ:  # by the mpirun of Open MPI 5
            fix = "Ctrl-C kills its ranks before a checkpoint: use local.sh, or kill -USR1 mpirun"
            return Finding("launcher", started_by.name, "advice", fix)
        return Finding("launcher", started_by.name)
    name, mpirun = library(), shutil.which("mpirun")
    if name is None or mpirun is None:
        return Finding("launcher", "none, and there is no mpirun on PATH" if name else "none")
    found = f"none; the mpirun on PATH is {mpirun}"
    if _is_open_mpi(_version_text(mpirun)) == _is_open_mpi(name):
        return Finding("launcher", found)
    fix = f"it would start copies of rank 0: put the mpirun of {name} first on PATH"
    return Finding("launcher", found, "advice", fix)


def _version_text(program: str) -> str:
    try:
        command = [program, "--version"]
        return subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def _is_open_mpi(text: str) -> bool:
    """The two families that do not start each other's programs are Open MPI and MPICH."""
    return any(mark in text for mark in _OPEN_MPI_MARKS)


def _cores_per_rank() -> float:
    """On the most crowded node, counting only the cores that the ranks are allowed."""
    affinity = getattr(os, "sched_getaffinity", lambda _: set(range(os.cpu_count() or 1)))
    nodes: dict[str, list[set[int]]] = defaultdict(list)
    for node, cores in world().allgather((platform.node(), affinity(0))):
        nodes[node].append(cores)
    return min(len(set().union(*ranks)) / len(ranks) for ranks in nodes.values())


def _ranks(cores_per_rank: float) -> Finding:
    size = str(world().size)
    if cores_per_rank >= 1:
        return Finding("world size", size)
    return Finding("world size", size, "advice", "ranks share cores: start one rank per core")


def _hdf5() -> Finding:
    h5py, hdf5, parallel = drivers.hdf5_build()
    found = f"{hdf5} with h5py {h5py}, {'parallel' if parallel else 'serial'}"
    try:
        through_mpio = drivers.choose_driver(world()) == "mpio"
    except InputError as error:
        return Finding("HDF5", found, "problem", str(error))
    writers = "the ranks write through mpio" if through_mpio else "rank 0 writes"
    return Finding("HDF5", f"{found}: {writers}")


def _instruction_set() -> Finding:
    fastest = set(world().allgather(instruction_sets.available()[0]))
    try:
        name = common_instruction_set(world())
    except InputError as error:
        return Finding("instruction set", "none", "problem", str(error))
    if fastest == {name}:
        return Finding("instruction set", name)
    fix = f"unset {instruction_sets.VARIABLE}" if len(fastest) == 1 else "use one kind of node"
    faster = ", ".join(sorted(fastest - {name}))
    return Finding("instruction set", name, "advice", f"{faster} would be faster: {fix}")


def _blas_threads(cores_per_rank: float) -> Finding:
    with threads.single_threaded():
        pools = threads.pools()
    found = ", ".join(f"{count} ({kind})" for kind, count in pools.items()) or "unknown"
    if max(pools.values(), default=1) <= max(cores_per_rank, 1):
        return Finding("BLAS threads", found)
    fix = "threads share cores: unset OMP_NUM_THREADS, OPENBLAS_NUM_THREADS and MKL_NUM_THREADS"
    return Finding("BLAS threads", found, "advice", fix)


def _test_weights() -> str:
    """A self-test returns what it has shown, or raises SharedError with the fix."""
    worst = max(world().on_each(lambda: max(*_deviations(), *_tree_deviations())))
    return f"{', '.join(ENGINES)} agree with a closed form and LAPACK to {worst:.0e}"


def _test_short_run() -> str:
    """In the current folder, which is where the ranks of a job have to share a file."""
    folder = world().on_root(_scratch_folder)
    try:
        point = Request(_MASSLESS, _STEPS, chains=min(world().size, 2))
        whole = RunSettings(folder / "whole.h5", (point,), seed=1)
        parts = replace(whole, output=folder / "parts.h5", resume=True)
        half = replace(parts, points=(replace(point, steps=_STEPS // 2),))
        for settings in (whole, half, parts):
            run_job(settings)
        world().on_root(lambda: _compare(whole.output, parts.output))
    finally:
        if world().rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    return "a resumed run equals an unbroken one"


def _deviations() -> Iterator[float]:
    rng = np.random.default_rng(1)
    small, large = hot_links(_MASSLESS.lattice, rng), hot_links(_MASSIVE.lattice, rng)
    for model, links, expected in (
        (_MASSLESS, small, sum(two_by_two_parts(small, _MASSLESS.mu.real))),
        (_MASSIVE, large, _lapack_mean(_MASSIVE, large)),
    ):
        for name, engine in ENGINES.items():
            for isa in instruction_sets.available():
                sums = sum_alone(engine(model, isa), links, model.subset, Extras.NONE)
                yield _checked(sums.sigma * np.exp(sums.log_scale) / expected - 1, name, isa, model)


def _tree_deviations() -> Iterator[float]:
    """From `lu`, with observables, on subsets that are large enough to fill all lanes."""
    rng = np.random.default_rng(1)
    cases = ((4, 4), "drawn:6561"), ((8, 6), "reflected:128")
    for (extents, name), mass in product(cases, (0.0, 0.1)):
        model = Model(Lattice(extents), mu=0.3, mass=mass, beta=0.5, subset=name)
        links = hot_links(model.lattice, rng)
        subset = model.subset.draw(links, model.beta, rng)
        expected = sum_alone(ENGINES["lu"](model, "baseline"), links, subset, Extras.ALL)
        for isa in instruction_sets.available():
            sums = sum_alone(ENGINES["tree"](model, isa), links, subset, Extras.ALL)
            unit = np.exp(sums.log_scale - expected.log_scale)
            for name in Sums._fields[Sums._fields.index("sigma") :]:
                gap = (unit * getattr(sums, name) - getattr(expected, name)) / expected.abs_mean
                yield _checked(gap / model.lattice.volume, "tree", isa, model)


def _checked(gap: complex, engine: str, isa: str, model: Model) -> float:
    if not (deviation := float(abs(gap))) < _TOLERANCE:
        raise SharedError(
            f"{engine} on {isa} is off by {deviation:.0e} on {model.lattice}: "
            "build again without CFLAGS and CXXFLAGS of your own, such as -ffast-math"
        )
    return deviation


def _lapack_mean(model: Model, links: Links) -> complex:
    subset = model.subset
    fields = subset.fields(links, subset.options(links), subset.choices(np.arange(subset.members)))
    return complex(np.linalg.det(dirac_matrix(model, fields)).mean())


def _scratch_folder() -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix="hpcsubset-doctor-", dir=Path.cwd()))
    except OSError as error:
        raise SharedError(
            f"cannot write in this folder ({error.strerror}): change to where your runs will go"
        ) from None


def _compare(first: Path, second: Path) -> None:
    one, other = (
        [chain.history["density"].tolist() for chain in read_run(path).points[0].chains]
        for path in (first, second)
    )
    if one != other or len(one[0]) != _STEPS:
        raise SharedError(
            "a resumed run differs from an unbroken one: check that all nodes have the same build"
        )
