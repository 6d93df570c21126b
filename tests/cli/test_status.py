import json
import os
import time
from pathlib import Path

import pytest

from hpcsubset import history, run
from hpcsubset.cli.main import main
from hpcsubset.storage.lease import Lease

from support.launch import kill, launch, started, wait_for
from support.released import copy_files


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def status(capsys):
    def call(*words, code=0):
        assert main(["status", *words]) == code
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in words else output

    return call


def test_a_job_is_running_until_it_is_killed(status):
    words = "run --lattice 2x2 --steps 1e8 --checkpoint-every 0.2s --quiet"
    with started(*words.split()) as job:
        wait_for(lambda: Path("run.h5").exists() and len(history("run.h5")[0].columns["step"]), job)
        wait_for(lambda: status("run.h5", "--json")[0]["seconds_left"], job)
        (entry,) = status("run.h5", "--json")
        assert (entry["state"], entry["alive"], entry["process"]) == ("running", True, job.pid)
        assert 0 < entry["steps_done"] < entry["steps"] == 10**8
        assert entry["seconds_left"] > 100
        assert f"process {job.pid} on {entry['host']}" in status("run.h5")
        kill(job)
    assert Path("run.h5.lease").exists()
    (entry,) = status("run.h5", "--json")
    assert (entry["state"], entry["alive"], entry["finished"]) == ("stopped", False, False)
    assert entry["steps_done"] == len(history("run.h5")[0].columns["step"])


def test_the_time_left_runs_down_only_while_a_job_is_alive(status, monkeypatch):
    run(lattice="2x2", steps=10**9, wall_time=0.5)
    (stopped,), later = status("run.h5", "--json"), time.time() + 100
    monkeypatch.setattr(time, "time", lambda: later)
    assert status("run.h5", "--json")[0]["seconds_left"] == stopped["seconds_left"]
    with Lease(Path("run.h5")):
        (entry,) = status("run.h5", "--json")
    assert 100 <= entry["checkpoint_age"] < 160
    assert entry["seconds_left"] == pytest.approx(
        stopped["seconds_left"] - entry["checkpoint_age"], abs=1e-3
    )


def test_files_of_the_first_release_have_an_age_but_no_time_left(status):
    copy_files(Path())
    os.utime("finished.h5", (time.time() - 7200,) * 2)
    header, finished, killed = status("finished.h5", "killed.h5").splitlines()
    assert header.split()[:3] == ["file", "state", "steps"]
    assert " ".join(finished.split()) == "finished.h5 finished 48 of 48 2 h 0 min ago"
    assert killed.split()[1:5] == ["stopped", "7", "of", "12"]
    assert killed.endswith("unknown")


def test_target_errors_are_listed(status):
    outcome = run(lattice="2x2", mu=0.3, target_error="density=0.05", seed=1)
    (entry,) = status("run.h5", "--json")
    (target,) = entry["targets"]
    assert (target["observable"], target["target"], target["reached"]) == ("density", 0.05, True)
    assert target["error"] == outcome.targets[0].error
    assert (entry["steps_done"], entry["seconds_left"]) == (entry["steps"], 0)
    assert str(outcome.targets[0]) in status("run.h5")


def test_an_unreadable_file_hides_no_other(status):
    run(lattice="2x2", steps=3)
    Path("text.h5").write_text("no run")
    with Lease(Path("new.h5")):
        entries = status("absent.h5", "run.h5", "text.h5", "new.h5", "--json", code=2)
    assert [each["state"] for each in entries] == [
        "unreadable",
        "finished",
        "unreadable",
        "starting",
    ]
    assert len({tuple(each) for each in entries}) == 1
    assert "finished" in status("absent.h5", "run.h5", code=2)


def test_it_loads_neither_mpi_nor_the_slow_libraries():
    run(lattice="2x2", steps=3)
    code = """if True:
        import sys
        from hpcsubset.cli.main import main
        assert main(["status", "run.h5"]) == 0
        assert not {"mpi4py.MPI", "pyerrors", "matplotlib"} & sys.modules.keys()
    """
    assert launch(code=code).returncode == 0
