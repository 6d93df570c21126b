"""Which launcher and which MPI library a job has, and whether they fit each other."""

import os
from typing import NamedTuple

from hpcsubset.errors import InputError
from hpcsubset.parallel import mpich_wheel
from hpcsubset.parallel.world import world

# Innermost first: an mpirun inside a SLURM job inherits the variables of srun.
_VARIABLES = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's or Intel's mpirun, or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class Launcher(NamedTuple):
    name: str
    size: int  # the processes that it started
    rank: int  # which of them this is


def detect() -> Launcher | None:
    """What the environment says of the launcher, or None for a plain process. Starts no MPI."""
    for name, size_variable, rank_variable in _VARIABLES:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        if name == "srun" and "SLURM_PTY_PORT" in os.environ:
            continue  # an interactive shell, where one plain process is legitimate
        if size.isdecimal():
            return Launcher(name, int(size), int(rank) if rank.isdecimal() else 0)
    return None


def library() -> str | None:
    """The name and version of the MPI library, or None where there is none."""
    if not world().has_mpi:
        return None
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def mismatch() -> str | None:
    """The cause and the mend, if the launcher started several copies of rank 0."""
    launcher = detect()
    if launcher is None or launcher.size <= 1 or world().size > 1:
        return None
    started = f"{launcher.name} started {launcher.size} copies of rank 0"
    if (name := library()) is None:
        return f"{started}, since no MPI library was found: load an MPI module, or run one process"
    return (
        f"{started}, since it does not fit the library, {name}: "
        "use that library's own mpirun, or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
    )


def refuse_fatal_start() -> None:
    """Starts no MPI: under a PMIx launcher the mpich wheel would abort in MPI_Init."""
    launcher = detect()
    speaks_pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
    if launcher is not None and speaks_pmix and mpich_wheel.in_use():
        raise InputError(
            f"{launcher.name} speaks PMIx, which does not fit the library, the mpich wheel: use "
            "the mpirun beside this hpcsubset or srun --mpi=pmi2, or pip uninstall mpich"
        )


def refuse_copies() -> None:
    refuse_fatal_start()
    if reason := mismatch():
        raise InputError(reason)
