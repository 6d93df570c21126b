import json
import os
import shutil
import subprocess
import sys
import time

import pytest

import hpcsubset
from hpcsubset.errors import InputError, SharedError
from hpcsubset.storage import lease
from hpcsubset.storage.lease import Lease

from support.launch import comes_true
from support.runs import run_alone, settings, steps_done


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "_GRACE", 0.05)
    monkeypatch.setattr(lease, "HEARTBEAT", 0.02)
    monkeypatch.setattr(lease, "SILENCE", 10**6)
    return tmp_path / "run.h5"


def leave_lease(path, **changes):
    """As a killed job would."""
    file = path.with_name("run.h5.lease")
    with Lease(path):
        holder = json.loads(file.read_text())
    file.write_text(json.dumps(holder | changes))
    return file


def is_taken_over(path):
    with Lease(path) as new:
        new.check()
    return not list(path.parent.iterdir())


def test_a_second_writer_is_refused_under_any_name(path):
    alias = path.with_name("alias.h5")
    alias.symlink_to(path)
    with Lease(path), pytest.raises(InputError, match=f"written by process {os.getpid()} on"):
        run_alone(settings(alias))
    run_alone(settings(alias))
    assert alias.is_symlink()
    assert steps_done(path) == [12]


def test_a_heartbeat_from_another_host_holds_the_lease(path, monkeypatch):
    with Lease(path):
        monkeypatch.setattr(lease, "_process_table", lambda: "another host")
        with pytest.raises(InputError, match="being written"), Lease(path):
            pass


def test_a_dead_process_does_not_block_even_as_a_zombie(path):
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as child:
        leave_lease(path, process=child.pid, born=lease._birth(child.pid))
        child.kill()
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
        assert is_taken_over(path)


def test_a_later_process_of_the_same_number_does_not_block(path):
    leave_lease(path, born="1")
    assert is_taken_over(path)


def test_a_silent_lease_from_another_host_runs_out(path, monkeypatch):
    monkeypatch.setattr(lease, "SILENCE", 0.1)
    leave_lease(path, process_table="another host")
    assert is_taken_over(path)


def test_an_old_lease_from_another_host_needs_no_wait(path):
    yesterday = time.time() - 86_400
    os.utime(leave_lease(path, process_table="another host"), (yesterday, yesterday))
    assert is_taken_over(path)


def test_a_lease_that_a_kill_left_empty_does_not_block(path):
    leave_lease(path).write_text("")
    assert is_taken_over(path)


def test_a_holder_on_this_host_is_certain_even_when_silent(path):
    os.utime(leave_lease(path, taken=time.time() - 5000), (0, time.time() - 1000))
    holder = Lease(path).holder()
    assert (holder.process, holder.is_certain) == (os.getpid(), True)
    assert (holder.silence, holder.age) == pytest.approx((1000, 5000), abs=60)


@pytest.mark.parametrize(
    ("silence", "is_certain"), [(0, True), (300, False), (-300, False), (3000, None)]
)
def test_a_holder_elsewhere_is_judged_by_its_heartbeat(path, monkeypatch, silence, is_certain):
    monkeypatch.setattr(lease, "SILENCE", 100)
    os.utime(leave_lease(path, process_table="another host"), (0, time.time() - silence))
    holder = Lease(path).holder()
    assert (holder and holder.is_certain) is is_certain


def test_a_lease_that_a_job_would_refuse_has_no_holder_but_the_same_error(path):
    path.with_name("run.h5.lease").mkdir()
    with pytest.raises(InputError, match="is no lease"):
        Lease(path).holder()


def test_a_job_that_lost_its_lease_writes_no_more(path):
    file = path.with_name("run.h5.lease")
    with pytest.raises(SharedError, match="taken over"):
        run_alone(settings(path), progress=lambda *_: file.write_text("another job's"))
    assert steps_done(path) == [0]
    assert file.read_text() == "another job's"


def test_a_copy_of_a_lease_holds_nothing_but_a_moved_one_does(tmp_path):
    (tmp_path / "work").mkdir()
    with Lease(tmp_path / "work/run.h5"):
        shutil.copytree(tmp_path / "work", tmp_path / "backup")
        assert Lease(tmp_path / "backup/run.h5").holder() is None
        with Lease(tmp_path / "backup/run.h5"):
            (tmp_path / "work").rename(tmp_path / "moved")
            assert Lease(tmp_path / "moved/run.h5").holder().process == os.getpid()


def test_a_job_that_has_slept_is_as_young_as_one_that_has_just_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcsubset.storage.lease.HEARTBEAT", 0.01)
    with Lease(tmp_path / "run.h5") as own:
        time.sleep(0.05)
        monkeypatch.setattr(time, "time", lambda now=time.time: now() + 3600)
        assert comes_true(lambda: own.holder().age < 60, 20)
        own.check()


def test_a_refused_resume_leaves_the_lease_of_a_frozen_job_alone(tmp_path):
    hpcsubset.run(lattice="2x2", steps=2, warmup=1, output=tmp_path / "run.h5")
    (other := tmp_path / "run.h5.lease").write_text('{"host": "elsewhere", "process": 7}')
    os.utime(other, (0, 0))
    with pytest.raises(InputError, match="has mass"):
        hpcsubset.run(output=tmp_path / "run.h5", resume=True, mass=0.5)
    assert other.exists()
