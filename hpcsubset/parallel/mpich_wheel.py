"""What the `mpich` package from PyPI needs, which a cluster's own MPI does not."""

import importlib.metadata
import os

# MPICH 5.0 has two faults under srun, both in MPI_Init and neither under its own mpirun.
_UNDER_SRUN = {
    # It names a node's shared memory after the job's id, so that a requeued job would read what
    # a killed one left there.
    "MPIR_CVAR_NOLOCAL": "1",
    # It pads a UCX address with whatever follows it in memory, now and then past the 1,024 bytes
    # that SLURM reads of a line. A TCP address is short.
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
}


def in_use() -> bool:
    """Whether mpi4py will load it. Starts no MPI."""
    chosen_by_hand = "MPI4PY_LIBMPI" in os.environ
    return not chosen_by_hand and any(importlib.metadata.distributions(name="mpich"))


def prepare() -> None:
    """Before MPI starts. The user's own settings stand."""
    started_by_srun = "PMI_JOBID" in os.environ and "SLURM_STEP_ID" in os.environ
    if started_by_srun and in_use():
        for name, value in _UNDER_SRUN.items():
            os.environ.setdefault(name, value)
