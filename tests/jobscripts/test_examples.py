import os
import re
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest

from hpcsubset.engines.choice import choose_engine
from hpcsubset.inputs.options import read_with_file
from hpcsubset.runs.settings import make_settings
from hpcsubset.storage.runs.run_file import read_run

from support.launch import environment, kill, mpirun, wait_for

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"


def points_of(name):
    return make_settings(read_with_file("run", JOBSCRIPTS / name, {})).points


@pytest.mark.parametrize("name", ["4x4.toml", "6x4.toml", "scan.toml"])
def test_every_example_is_within_reach_of_the_fast_engine(name):
    assert {choose_engine(point.model) for point in points_of(name)} == {"tree"}


def test_the_array_covers_the_example_scan():
    (last,) = re.findall(r"#SBATCH --array=0-(\d+)", (JOBSCRIPTS / "array.sbatch").read_text())
    assert int(last) + 1 == len(points_of("scan.toml"))


@pytest.fixture
def local(tmp_path):
    """Starts local.sh as a terminal does, in a process group of its own."""
    folders = [Path(sys.executable).parent, Path(mpirun()).parent, *os.get_exec_path()]
    env = environment({"PATH": os.pathsep.join(map(str, folders)), "RANKS": 2})
    script = [JOBSCRIPTS / "local.sh", JOBSCRIPTS / "4x4.toml", "--lattice", "2x2", "--quiet"]
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # which `&` turns off
    return lambda *flags: subprocess.Popen(
        [*script, *flags], cwd=tmp_path, env=env, process_group=0, preexec_fn=hear_ctrl_c
    )


@pytest.mark.mpirun
def test_the_local_script_runs_an_example(local, tmp_path):
    assert local("--steps", "7").wait() == 0
    assert len(read_run(tmp_path / "4x4.h5").points[0].chains[0].history["step"]) == 7


@pytest.mark.mpirun
def test_ctrl_c_in_the_local_script_leaves_a_checkpoint(local, tmp_path):
    job = local("--steps", "10000000", "--warmup", "0", "--checkpoint-every", "1h")
    try:
        wait_for((tmp_path / "4x4.h5").exists, job)
        time.sleep(1)
        os.killpg(job.pid, signal.SIGINT)
        assert job.wait(60) == 75
    finally:
        kill(job)
    assert len(read_run(tmp_path / "4x4.h5").points[0].chains[0].history["step"]) > 0


@pytest.fixture
def launched(tmp_path):
    """What a script gives to its launcher, where hpcsubset is installed with the mpich wheel."""
    for name in ("srun", "mpirun", "hpcsubset", "hydra_pmi_proxy"):
        (tmp_path / name).write_text('#!/bin/sh\necho "$SLURM_MPI_TYPE,$SRUN_CPUS_PER_TASK $*"\n')
        (tmp_path / name).chmod(0o755)
    usual = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_ARRAY_TASK_ID": "3"}

    def call(script, *flags, before=(), first=("scan.toml",), **env):
        command = [*before, "bash", JOBSCRIPTS / script, *first, *flags]
        how = {"env": usual | env, "cwd": tmp_path, "capture_output": True, "text": True}
        return subprocess.run(command, **how).stdout

    return call


@pytest.mark.parametrize("script", ["single.sbatch", "array.sbatch"])
@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({}, "pmi2,"),
        ({"SLURM_MPI_TYPE": "pmix", "SLURM_CPUS_PER_TASK": "4"}, "pmix,4"),
        ({"MPI4PY_LIBMPI": "/site/libmpi.so"}, ","),
    ],
)
def test_a_batch_script_keeps_the_settings_of_its_user(launched, script, env, expected):
    assert launched(script, **env).split()[0] == expected


@pytest.mark.parametrize("script", ["single.sbatch", "local.sh"])
def test_a_script_also_runs_a_transition(launched, script):
    said = launched(script, first=["transition", "transition.toml"])
    assert said.endswith("hpcsubset transition --resume transition.toml\n")


@pytest.mark.parametrize("script", ["single.sbatch", "array.sbatch"])
@pytest.mark.parametrize("is_lost", [False, True])
def test_a_killed_step_is_requeued_only_after_a_lost_rank(launched, tmp_path, script, is_lost):
    flag = 'touch "$HPCSUBSET_LOST_RANK_FILE"' * is_lost
    (tmp_path / "srun").write_text(f"#!/bin/sh\n{flag}\nexit 137\n")
    shutil.copy(tmp_path / "mpirun", tmp_path / "scontrol")
    assert ("requeue" in launched(script, SLURM_JOB_ID="7")) == is_lost
    assert not list(tmp_path.glob(".hpcsubset*"))


def test_the_array_drops_neither_an_output_nor_a_point(launched):
    assert launched("array.sbatch").endswith("--point 3 --output scan-3.h5\n")
    assert launched("array.sbatch", "--output", "a/b.h5").endswith("--output a/b-3.h5\n")
    assert launched("array.sbatch", "--output=c.h5", "--mu", "1").endswith("--output c-3.h5\n")
    assert "sbatch --array" in launched("array.sbatch", "--point", "1")


@pytest.mark.skipif(not shutil.which("taskset"), reason="needs taskset")
def test_the_local_script_takes_only_the_cpus_that_it_was_given(launched):
    one_cpu = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    assert " -n 1 " in launched("local.sh", before=one_cpu)
    assert " -n 1 " in launched("local.sh", OMP_NUM_THREADS="4096")
    assert " -n 5 " in launched("local.sh", before=one_cpu, RANKS="5")
