"""What the environment says of the launcher, and whether MPI can start under it. Starts no MPI."""

import importlib.metadata
import multiprocessing
import os
import select
import shlex
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hpcsubset.errors import InputError

# Innermost first: an mpirun inside a SLURM job inherits the variables of srun.
_VARIABLES = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's or Intel's mpirun, or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

_DAEMONS = ("hydra", "mpirun", "mpiexec", "orte", "prte", "slurmstepd")  # that start ranks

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
    size_variable: str
    rank_variable: str


def detect() -> Launcher | None:
    """The launcher of which this process is a rank, or None for a process on its own."""
    return None if inheritance() else named()


def named() -> Launcher | None:
    """The launcher whose variables this process has."""
    for name, size_variable, rank_variable in _VARIABLES:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        if size.isdecimal():
            number = int(rank) if rank.isdecimal() else 0
            return Launcher(name, int(size), number, size_variable, rank_variable)
    return None


def inheritance() -> str | None:
    """Why this process is no rank and must not start MPI, whatever the environment says."""
    if multiprocessing.parent_process() is not None:
        return "it is a worker of a process pool"
    if (launcher := named()) is None:
        return None
    if _is_typed_into_srun_shell():
        return "it was typed into the shell of an interactive job"
    if _has_rank_above(launcher):
        return f"it inherited {launcher.rank_variable} from a process that has started MPI"
    descriptor = os.environ.get("PMI_FD", "")
    is_due = launcher.rank_variable == "PMI_RANK" and "mpi4py.MPI" not in sys.modules
    if is_due and descriptor.isdecimal() and not _is_open_connection(int(descriptor)):
        return "it inherited PMI_FD, but the connection to the launcher is closed"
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
        "use that library's own mpirun, or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI); "
        f"to run each process alone, unset {launcher.size_variable}"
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
    chosen_by_hand = os.environ.get("MPI4PY_LIBMPI")
    return not chosen_by_hand and any(importlib.metadata.distributions(name="mpich"))


def prepare() -> None:
    """Before MPI starts. The user's own settings stand."""
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # or UCX takes SIGHUP, to turn its debug log on
    started_by_srun = "PMI_JOBID" in os.environ and "SLURM_STEP_ID" in os.environ
    if started_by_srun and uses_mpich_wheel():
        for name, value in _WHEEL_UNDER_SRUN.items():
            os.environ.setdefault(name, value)


def leave_to_rank_0(words: Sequence[str]) -> bool:
    """For another rank, in a command that rank 0 runs without MPI: whether that is in order.

    It is not if this rank's `words` differ. Unless they are seen to be the same, the user is told.
    """
    launcher = named()
    if launcher is None or (same := _has_request_of_rank_0(launcher)):
        return True
    cause = "serves that command alone" if same is None else "has another request"
    print(
        f"hpcsubset: rank {launcher.rank} did not run `{shlex.join(words)}`, since rank 0 {cause}: "
        "start it without a launcher",
        file=sys.stderr,
    )
    return same is None


def _has_request_of_rank_0(launcher: Launcher) -> bool | None:
    """None unless rank 0 is a Linux process with the same parent, and still runs this program."""
    own = Path("/proc/self")
    for children in Path(f"/proc/{os.getppid()}/task").glob("*/children"):
        with suppress(OSError):
            for pid in map(int, children.read_text().split()):
                if _variable_of(pid, launcher.rank_variable) == "0":
                    first = Path(f"/proc/{pid}")
                    theirs, ours = ((p / "cmdline").read_bytes().split(b"\0") for p in (first, own))
                    if theirs[:2] == ours[:2]:
                        return theirs == ours and (first / "cwd").samefile(own / "cwd")
    return None


def _is_typed_into_srun_shell() -> bool:
    """That of salloc or `srun --pty`. Later steps inherit SLURM_PTY_PORT, but no terminal."""
    own_mpirun = {"OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"}
    if "SLURM_PTY_PORT" not in os.environ or own_mpirun & os.environ.keys():
        return False
    in_its_session = os.isatty(0) or str(os.getsid(0)) == os.environ.get("SLURM_TASK_PID")
    return in_its_session and os.getpgrp() != os.getsid(0)  # a shell gives each command a group


def _has_rank_above(launcher: Launcher) -> bool:
    """Whether a process between the launcher and this one uses mpi4py. Only Linux can tell."""
    pid, name = os.getppid(), launcher.rank_variable
    with suppress(OSError):
        while _variable_of(pid, name) == os.environ.get(name, ""):
            if b"/mpi4py/MPI." in Path(f"/proc/{pid}/maps").read_bytes():
                return True
            if Path(f"/proc/{pid}/comm").read_text().startswith(_DAEMONS):
                break
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    return False


def _is_open_connection(descriptor: int) -> bool:
    """A socket that Python or a notebook has since opened under this number is not inheritable."""
    try:
        is_ours = stat.S_ISSOCK(os.fstat(descriptor).st_mode) and os.get_inheritable(descriptor)
    except (OSError, OverflowError):
        return False
    poll = select.poll()
    poll.register(descriptor, select.POLLHUP)
    return is_ours and not poll.poll(0)


def _variable_of(pid: int, name: str) -> str | None:
    """As it was when that process started."""
    entries = os.fsdecode(Path(f"/proc/{pid}/environ").read_bytes()).split("\0")
    return dict(entry.partition("=")[::2] for entry in entries).get(name)
