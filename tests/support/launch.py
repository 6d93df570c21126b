"""Start the command, or any Python code, alone or under mpirun."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]

_INHERITED_FROM_A_LAUNCHER = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "OMPI_COMM_", "SLURM_")
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def mpirun(python=sys.executable):
    """The launcher that fits `python`: its environment's own, else the system's."""
    folders = [
        folder for folder in os.get_exec_path() if not Path(folder, "../pyvenv.cfg").exists()
    ]
    found = shutil.which("mpirun", path=os.pathsep.join([str(Path(python).parent), *folders]))
    assert found, "no mpirun was found"
    return found


def environment(changes=None):
    """This process's environment without a launcher's traces. A value of None unsets."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_INHERITED_FROM_A_LAUNCHER)}
    paths = os.pathsep.join(filter(None, [str(TESTS), kept.get("PYTHONPATH")]))
    merged = _OPEN_MPI | kept | {"PYTHONPATH": paths} | (changes or {})
    return {name: str(value) for name, value in merged.items() if value is not None}


@contextmanager
def started(*arguments, ranks=None, code=None, env=None, cwd=None, python=sys.executable):
    """`hpcsubset ARGUMENTS` (or `python -c CODE ARGUMENTS`) as a Popen that ends with the block."""
    launcher = [mpirun(python), "-n", str(ranks)] if ranks else []
    program = ["-c", code] if code else ["-m", "hpcsubset"]
    with subprocess.Popen(
        [*launcher, str(python), *program, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(env),
        cwd=cwd,
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def finish(process, timeout=120):
    """Wait for a started job, and return it as a CompletedProcess."""
    output = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, *output)


def launch(*arguments, timeout=120, **how):
    """Run to the end what `started` starts, and return the CompletedProcess."""
    with started(*arguments, **how) as process:
        return finish(process, timeout)


def _children(pid):
    if not Path("/proc/self").exists():  # as on macOS
        listing = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout
        return list(map(int, listing.split()))
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return found


def descendants(pid):
    return [each for child in _children(pid) for each in (child, *descendants(child))]


def pid_of_rank(process, rank):
    """The process id of one rank of a job started under mpirun."""
    if not Path("/proc/self").exists():
        pytest.skip("only Linux shows the environment of another process")
    marks = {f"{name}={rank}".encode() for name in ("PMI_RANK", "OMPI_COMM_WORLD_RANK")}
    for pid in descendants(process.pid):
        if marks & set(Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")):
            return pid
    raise LookupError(f"the job has no rank {rank}")


def kill(process):
    """SIGKILL a started job: its ranks first, then its launcher."""
    if process.poll() is None:
        for pid in [*reversed(descendants(process.pid)), process.pid]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()


def comes_true(condition, timeout, pause=0.02):
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True


def wait_for(condition, process, timeout=60):
    """Poll `condition` while a started job goes on."""

    def is_there():
        if condition():
            return True
        assert process.poll() is None, f"the job ended early: {finish(process)}"
        return False

    if not comes_true(is_there, timeout):
        kill(process)
        pytest.fail(f"the job did not get there in time: {finish(process)}")
