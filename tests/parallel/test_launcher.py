"""Who is a rank, and what becomes of each rank's request."""

import json
import os
import pty
import socket
import subprocess
import sys

import pytest

from hpcsubset.parallel import launcher

from support.launch import environment, launch, mpirun

PROGRAM = [sys.executable, "-m", "hpcsubset"]
RUN = "run --lattice 2x2 --steps 5 --warmup 0 --quiet"
SRUN_TASK = {"SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 0, "SLURM_PTY_PORT": 40000}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def under_mpirun(*words):
    options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL, "timeout": 120}
    return subprocess.run([mpirun(), *words], env=environment(), **options)


def one_rank_each(first, second):
    return under_mpirun(
        "-n", "1", *PROGRAM, *first.split(), ":", "-n", "1", *PROGRAM, *second.split()
    )


@pytest.mark.mpirun
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (RUN, f"{RUN} --output other.h5"),
        pytest.param(RUN, f"{RUN} --colour red", marks=pytest.mark.slow),
        pytest.param("doctor", "search --lattice 2x2", marks=pytest.mark.slow),
    ],
)
def test_ranks_with_different_commands_are_refused(tmp_path, first, second):
    job = one_rank_each(first, second)
    assert (job.returncode, job.stderr.count(f"rank 1 has the command '{second}'")) == (2, 1), job
    assert not list(tmp_path.iterdir())


@pytest.mark.mpirun
def test_a_command_of_rank_0_alone_drops_no_other_request_in_silence():
    job = one_rank_each("exact --lattice 2x2", "exact --lattice 4x2")
    assert "rank 1 did not run `exact --lattice 4x2`" in job.stderr
    job = launch("exact", "--lattice", "2x2", "--json", ranks=2)
    assert (job.returncode, bool(json.loads(job.stdout))) == (0, True)


@pytest.mark.mpirun
def test_the_functions_refuse_different_requests_and_none_defers(tmp_path):
    code = """
import os, warnings, numpy as np, hpcsubset
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank

def refusal(function, *given, **named):
    try:
        function(*given, **named)
    except hpcsubset.InputError as error:
        return str(error)

links = np.tile(np.eye(3), (2, 2, 2, 1, 1))
turned = links * np.exp(2j * np.pi / 3 * rank)
assert "mu [0.1, 0.2]" in refusal(hpcsubset.run, lattice="2x2", mu=np.array([0.1, 0.2 * rank]))
with warnings.catch_warnings(record=True) as heard:
    warnings.simplefilter("always", RuntimeWarning)
    hpcsubset.weight(turned, mpi=True)
    shared = hpcsubset.weight(links, mass=1 + rank, mpi=True)
assert ["rank 0's links" in str(each.message) for each in heard] == [True, True] * rank
assert shared.sigma == hpcsubset.weight(links, mass=1).sigma
assert hpcsubset.weight(None if rank else links, mass=1 - rank, mpi=True).ranks == 2
assert hpcsubset.run(lattice="2x2", mu=None if rank else 0.3, steps=5, warmup=0).finished
os.makedirs(str(rank))
os.chdir(str(rank))
assert "folder" in refusal(hpcsubset.run, lattice="2x2")
"""
    job = launch(code=code, ranks=2)
    assert job.returncode == 0, job.stderr
    assert {path.name for path in tmp_path.rglob("*")} == {"run.h5", "0", "1"}


@pytest.mark.mpirun
@pytest.mark.parametrize(
    "start",
    [
        "assert subprocess.run(command).returncode == 0",
        pytest.param("assert os.system(shlex.join(command)) == 0", marks=pytest.mark.slow),
        "with multiprocessing.get_context('fork').Pool(1) as pool: pool.map(run, [output])",
    ],
    ids=["closed descriptors", "open descriptors", "pool"],
)
def test_a_child_of_a_rank_runs_alone(tmp_path, start):
    code = f"""
import multiprocessing, os, shlex, subprocess
from mpi4py import MPI
output = f"{{MPI.COMM_WORLD.rank}}.h5"
command = {[*PROGRAM, *RUN.split()]} + ["--output", output]
def run(output):
    import hpcsubset
    hpcsubset.run(lattice="2x2", steps=5, output=output)
{start}
"""
    job = launch(code=code, ranks=2)
    assert (job.returncode, job.stderr.count("runs alone")) == (0, 2), job.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"0.h5", "1.h5"}


@pytest.mark.slow
def test_a_second_command_in_one_task_of_mpich_runs_alone(tmp_path):
    line = " ".join([*PROGRAM, RUN])
    job = under_mpirun("-n", "1", "sh", "-c", f"{line} && {line} --output second.h5")
    assert job.returncode == 0, job.stderr
    assert (tmp_path / "second.h5").exists()


def test_only_an_inherited_open_socket_is_the_connection_to_the_launcher():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        assert not launcher._is_open_connection(ours.fileno())
        ours.set_inheritable(True)
        assert launcher._is_open_connection(ours.fileno())
        theirs.close()
        assert not launcher._is_open_connection(ours.fileno())


@pytest.mark.parametrize(("typed", "expected"), [(True, "None"), (False, "2")])
def test_only_what_is_typed_into_an_interactive_job_is_no_task_of_srun(typed, expected):
    code = "from hpcsubset.parallel.launcher import *; print(detect() and detect().size)"
    keyboard, terminal = pty.openpty()
    stdin = terminal if typed else subprocess.DEVNULL
    found = subprocess.check_output(
        [sys.executable, "-c", code], env=environment(SRUN_TASK), stdin=stdin, process_group=0
    )
    os.close(keyboard)
    os.close(terminal)
    assert found.decode().strip() == expected


@pytest.mark.parametrize(("chosen", "expected"), [(None, "FUNNELED"), ("serialized", "SERIALIZED")])
def test_mpi_starts_at_the_least_thread_level_unless_the_user_names_one(chosen, expected):
    code = f"""
from hpcsubset.parallel.world import world
world()
from mpi4py import MPI
assert MPI.Query_thread() == MPI.THREAD_{expected}
"""
    assert launch(code=code, env={"MPI4PY_RC_THREAD_LEVEL": chosen}).returncode == 0


def test_a_failure_to_load_mpi_is_told_in_the_words_of_the_loader():
    code = "from hpcsubset.parallel.world import world; world()"
    (line,) = launch(code=code, env={"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}).stderr.splitlines()
    assert "/nonexistent/libmpi.so" in line
    assert "check MPI4PY_LIBMPI" in line
