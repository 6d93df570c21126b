"""Also what `run` does in the installations that doctor finds fault with."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from hpcsubset.cli.main import main
from hpcsubset.engines.lu import Rank6Engine
from hpcsubset.engines.sums import WIDTH
from hpcsubset.engines.tree import TreeEngine
from hpcsubset.parallel import launcher
from hpcsubset.parallel.world import library
from hpcsubset.storage.runs.run_file import read_run

from support.launch import launch

RUN = ("run", "--lattice", "2x2", "--steps", "5", "--quiet")
NO_MPI = {"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}


def checks(report):
    return {check["check"]: check for check in json.loads(report)["checks"]}


@pytest.fixture
def doctor(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda: (main(["doctor", "--json"]), checks(capsys.readouterr().out))


@pytest.mark.mpirun
def test_a_sound_installation_passes_and_no_file_is_left(tmp_path):
    job = launch("doctor", "--json", ranks=2, cwd=tmp_path)
    assert job.returncode == 0, job
    found = checks(job.stdout)
    assert found["world size"]["found"] == "2"
    assert {found[name]["status"] for name in ("weights", "run file")} == {"ok"}
    kills_at_ctrl_c = "Open MPI 5" in found["MPI library"]["found"]
    assert found["launcher"]["status"] == ("advice" if kills_at_ctrl_c else "ok")
    if os.environ.get("HPCSUBSET_EXPECT_MPIO"):
        assert "Open MPI" in found["MPI library"]["found"]
        assert "through mpio" in found["HDF5"]["found"]
    assert not list(tmp_path.iterdir())


def test_an_engine_that_computes_wrongly_is_a_problem(doctor, monkeypatch):
    right = Rank6Engine.sum_items
    monkeypatch.setattr(Rank6Engine, "sum_items", lambda *given: right(*given) * (1 + 1e-8))
    code, found = doctor()
    assert (code, found["weights"]["status"]) == (1, "problem")
    assert found["weights"]["mend"].startswith("rank6 on")


def test_a_wrong_observable_beside_a_right_weight_is_a_problem(doctor, monkeypatch):
    right, errors = TreeEngine.sum_items, np.append(np.ones(WIDTH - 1), 1 + 1e-4)
    monkeypatch.setattr(TreeEngine, "sum_items", lambda *given: right(*given) * errors)
    code, found = doctor()
    assert (code, found["weights"]["status"]) == (1, "problem")
    assert found["weights"]["mend"].startswith("tree on")


def test_an_instruction_set_that_the_cpu_lacks_is_a_problem(doctor, monkeypatch):
    monkeypatch.setenv("HPCSUBSET_ISA", "avx1024")
    code, found = doctor()
    assert (code, found["instruction set"]["status"]) == (1, "problem")


def test_an_mpirun_of_the_other_family_is_seen_before_it_is_used(doctor, tmp_path, monkeypatch):
    other = "HYDRA build details" if "Open MPI" in library() else "mpirun (Open MPI) 4.1"
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{other}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "copies of rank 0" in doctor()[1]["launcher"]["mend"]


def test_without_an_mpi_library_one_process_runs_and_says_so(tmp_path):
    job = launch(*RUN, env=NO_MPI, cwd=tmp_path)
    assert (job.returncode, job.stderr.count("runs as one process")) == (0, 1), job.stderr
    assert read_run(tmp_path / "run.h5").finished


@pytest.mark.mpirun
def test_copies_of_rank_0_are_refused_before_any_file_is_written(tmp_path):
    job = launch(*RUN, ranks=2, env=NO_MPI, cwd=tmp_path)
    assert (job.returncode, job.stderr.count("started 2 copies of rank 0")) == (2, 1)
    assert not list(tmp_path.iterdir())


def test_srun_without_an_mpi_plugin_is_named(tmp_path):
    job = launch(*RUN, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 0})
    assert job.returncode == 2, job
    assert "srun started 2 copies of rank 0, since it does not fit the library" in job.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.mpirun
@pytest.mark.skipif("HPCSUBSET_SERIAL_PYTHON" not in os.environ, reason="needs two MPI stacks")
@pytest.mark.parametrize("order", [1, -1])
def test_the_mpirun_of_one_library_is_refused_by_the_other(tmp_path, order):
    launcher_of, python = [sys.executable, os.environ["HPCSUBSET_SERIAL_PYTHON"]][::order]
    start = f"import os, sys; os.execv({python!r}, [{python!r}, '-m', 'hpcsubset', *sys.argv[1:]])"
    job = launch(*RUN, cwd=tmp_path, ranks=2, python=launcher_of, code=start)
    assert (job.returncode, job.stderr.count("does not fit the library")) == (2, 1), job
    assert not list(tmp_path.iterdir())


def test_one_plain_process_in_a_batch_script_is_no_copy(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "32")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert launcher.mismatch(1, None) is None


def test_a_checkout_that_was_never_built_says_so(tmp_path):
    sources = Path(launcher.__file__).parents[1]
    shutil.copytree(sources, tmp_path / "hpcsubset", ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    job = launch("doctor", cwd=tmp_path)
    assert (job.returncode, job.stderr.count("\n")) == (1, 1), job
    assert "make setup" in job.stderr
