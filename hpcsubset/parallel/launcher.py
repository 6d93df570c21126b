"""What the environment says of the launcher, and whether MPI can start under it. Starts no MPI."""

import importlib.metadata
import os
from typing import NamedTuple

from hpcsubset.errors import InputError

# Innermost first: an mpirun inside a SLURM job inherits the variables of srun.
_VARIABLES = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's or Intel's mpirun, or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

# The mpich wheel (5.0) has two faults in MPI_Init under srun, and neither under its own mpirun.
_WHEEL_UNDER_SRUN = {
    # It names a node's shared memory after the job's id, so that a requeued job would read what
    # a killed one left there.
    "MPIR_CVAR_NOLOCAL": "1",
    # It pads a UCX address with whatever follows it in memory, now and then past the 1,024 bytes
    # that SLURM reads of a line. A TCP address is short.
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
}


class Launcher(NamedTuple):
    name: str
    size: int  # the processes that it started
    rank: int  # which of them this is


def detect() -> Launcher | None:
    """What the environment says of the launcher, or None for a plain process."""
    for name, size_variable, rank_variable in _VARIABLES:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        if name == "srun" and "SLURM_PTY_PORT" in os.environ:
            continue  # an interactive shell, where one plain process is legitimate
        if size.isdecimal():
            return Launcher(name, int(size), int(rank) if rank.isdecimal() else 0)
    return None


def mismatch(ranks: int, library: str | None) -> str | None:
    """The cause and the fix, if the launcher started several copies of rank 0."""
    launcher = detect()
    if launcher is None or launcher.size <= 1 or ranks > 1:
        return None
    started = f"{launcher.name} started {launcher.size} copies of rank 0"
    if library is None:
        return f"{started}, since no MPI library was found: load an MPI module, or run one process"
    return (
        f"{started}, since it does not fit the library, {library}: "
        "use that library's own mpirun, or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
    )


def refuse_fatal_start() -> None:
    """Under a PMIx launcher the mpich wheel would abort in MPI_Init."""
    launcher = detect()
    speaks_pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
    if launcher is not None and speaks_pmix and uses_mpich_wheel():
        raise InputError(
            f"{launcher.name} speaks PMIx, which does not fit the library, the mpich wheel: use "
            "the mpirun beside this hpcsubset or srun --mpi=pmi2, or pip uninstall mpich"
        )


def uses_mpich_wheel() -> bool:
    """Whether mpi4py will load the `mpich` package from PyPI, and not a cluster's own MPI."""
    chosen_by_hand = "MPI4PY_LIBMPI" in os.environ
    return not chosen_by_hand and any(importlib.metadata.distributions(name="mpich"))


def prepare() -> None:
    """Before MPI starts. The user's own settings stand."""
    started_by_srun = "PMI_JOBID" in os.environ and "SLURM_STEP_ID" in os.environ
    if started_by_srun and uses_mpich_wheel():
        for name, value in _WHEEL_UNDER_SRUN.items():
            os.environ.setdefault(name, value)
