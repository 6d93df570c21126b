"""What an installation consists of, what is wrong with it, and how to mend that."""

import os
import platform
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, NamedTuple

from hpcsubset.doctor import self_test
from hpcsubset.engines import instruction_sets
from hpcsubset.errors import InputError
from hpcsubset.parallel import launcher, threads
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.world import SharedError, world
from hpcsubset.storage.runs import drivers
from hpcsubset.version import VERSION

_OPEN_MPI_MARKS = ("Open MPI", "OpenRTE")


class Finding(NamedTuple):
    check: str
    found: str
    status: Literal["ok", "advice", "problem"] = "ok"  # runs work despite advice
    mend: str | None = None


def diagnose() -> Iterator[Finding]:
    """Collective. The self-tests come last, so that the rest is known even if they crash."""
    yield Finding("version", f"hpcsubset {VERSION}, Python {platform.python_version()}")
    yield _library()
    yield _launcher()
    cores_a_rank = _cores_a_rank()
    yield _ranks(cores_a_rank)
    yield _hdf5()
    yield (instruction_set := _instruction_set())
    yield _blas_threads(cores_a_rank)
    if instruction_set.status == "problem":
        return
    for check, test in (("weights", self_test.weights), ("run file", self_test.short_run)):
        try:
            yield Finding(check, test())
        except (InputError, SharedError) as error:
            yield Finding(check, "the self-test failed", "problem", str(error))


def _library() -> Finding:
    if name := launcher.library():
        return Finding("MPI library", name)
    mend = "load an MPI module, or pip install mpich"
    return Finding("MPI library", "none, so a job is one process", "advice", mend)


def _launcher() -> Finding:
    if started_by := launcher.detect():
        mend = launcher.mismatch()
        return Finding("launcher", started_by.name, "problem" if mend else "ok", mend)
    library, mpirun = launcher.library(), shutil.which("mpirun")
    if library is None or mpirun is None:
        return Finding("launcher", "none, and there is no mpirun on PATH" if library else "none")
    found = f"none; the mpirun on PATH is {mpirun}"
    if _is_open_mpi(_version_text(mpirun)) == _is_open_mpi(library):
        return Finding("launcher", found)
    mend = f"it would start copies of rank 0: put the mpirun of {library} first on PATH"
    return Finding("launcher", found, "advice", mend)


def _version_text(program: str) -> str:
    try:
        command = [program, "--version"]
        return subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def _is_open_mpi(text: str) -> bool:
    """The two families that do not start each other's programs are Open MPI and MPICH."""
    return any(mark in text for mark in _OPEN_MPI_MARKS)


def _cores_a_rank() -> float:
    """On the most crowded node, counting only the cores that the ranks are allowed."""
    affinity = getattr(os, "sched_getaffinity", lambda _: set(range(os.cpu_count() or 1)))
    nodes: dict[str, list[set[int]]] = defaultdict(list)
    for node, cores in world().allgather((platform.node(), affinity(0))):
        nodes[node].append(cores)
    return min(len(set().union(*ranks)) / len(ranks) for ranks in nodes.values())


def _ranks(cores_a_rank: float) -> Finding:
    size = str(world().size)
    if cores_a_rank >= 1:
        return Finding("world size", size)
    return Finding("world size", size, "advice", "ranks share cores: start one rank a core")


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
    mend = f"unset {instruction_sets.VARIABLE}" if len(fastest) == 1 else "use one kind of node"
    faster = ", ".join(sorted(fastest - {name}))
    return Finding("instruction set", name, "advice", f"{faster} would be faster: {mend}")


def _blas_threads(cores_a_rank: float) -> Finding:
    with threads.single_threaded():
        pools = threads.pools()
    found = ", ".join(f"{count} ({kind})" for kind, count in pools.items()) or "unknown"
    if max(pools.values(), default=1) <= max(cores_a_rank, 1):
        return Finding("BLAS threads", found)
    mend = "threads share cores: unset OMP_NUM_THREADS, OPENBLAS_NUM_THREADS and MKL_NUM_THREADS"
    return Finding("BLAS threads", found, "advice", mend)
