"""Whole jobs under a launcher, with real signals and kills."""

import os
import random
import signal
import sys
import time
from dataclasses import replace

import h5py
import pytest

from hpcsubset.storage.runs.recovery import recover
from hpcsubset.storage.runs.run_file import read_run

from support.launch import finish, kill, launch, pid_of_rank, started, wait_for
from support.runs import contents, resume, run_alone, steps_done, stored_settings

pytestmark = pytest.mark.mpirun

QUICK = "--lattice 2x2 --mu 0.3 --chains 2 --save-links-every 50"
SHARED = "--lattice 2x4 --mu 0.2,0.3 --engine lu --save-links-every 2"  # several items a sum
STOPPED = 75


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def command(path, physics, steps=10**9, every="0.02s"):
    flags = f"--seed 5 --warmup 4 --steps {steps} --checkpoint-every {every} --resume --quiet"
    return ["run", "--output", path, *physics.split(), *flags.split()]


def checkpoint(path):
    return recover(path, lambda key: False)[0].header.checkpoint if path.exists() else 0


def wait_for_work(path, job, since):
    """A resume's first checkpoint only records that it has begun."""
    wait_for(lambda: checkpoint(path) > since + 1, job, timeout=120)


def equals_an_unbroken_run(path):
    unbroken = path.with_name("unbroken.h5")
    run_alone(replace(stored_settings(path), output=unbroken, checkpoint_every=60))
    return contents(path) == contents(unbroken)


@pytest.mark.parametrize(
    ("physics", "kills"),
    [
        (SHARED, 3),
        pytest.param(QUICK, 25, marks=pytest.mark.slow),
        pytest.param(SHARED, 25, marks=pytest.mark.slow),
    ],
)
def test_kills_at_random_moments_lose_nothing(path, physics, kills):
    chance = random.Random(kills)
    for turn in range(kills):
        since = checkpoint(path)
        with started(*command(path, physics), ranks=(3, None, 2)[turn % 3]) as job:
            if turn % 5 < 4:
                wait_for_work(path, job, since)
            time.sleep(chance.uniform(0, 0.2 if turn % 5 < 4 else 1.5))  # or while it starts
            seen = steps_done(path)
            assert job.poll() is None, finish(job)
            kill(job)
        assert not read_run(path).notes
        assert all(now >= then for now, then in zip(steps_done(path), seen, strict=True))
    assert resume(path, steps=max(steps_done(path)) + 2, checkpoint_every=60).finished
    assert list(path.parent.iterdir()) == [path]
    assert equals_an_unbroken_run(path)


def test_a_scan_on_three_ranks_equals_one_process(path):
    scan = "--lattice 2x2,2x4 --mass 0,0.1 --engine lu --chains 2"
    job = launch(*command(path, scan, steps=3, every="60s"), ranks=3)
    assert job.returncode == 0, job.stderr
    assert equals_an_unbroken_run(path)


def test_a_signal_to_a_helping_rank_stops_a_subset_that_takes_hours(path):
    with started(
        *command(path, "--lattice 8x4 --mu 0.3 --ensemble phase-quenched"), ranks=2
    ) as job:

        def partial_sums():
            return path.exists() and recover(path, lambda key: key.table == "sums")[1]

        wait_for(partial_sums, job, timeout=120)
        os.kill(pid_of_rank(job, 1), signal.SIGUSR1)
        ended = finish(job)
    assert ended.returncode == STOPPED, ended.stderr
    assert "stopped by SIGUSR1" in ended.stderr
    ((entry,),) = partial_sums().values()
    assert 0 < entry["items_done"] < entry["items"]


def test_a_running_job_can_be_read_but_not_written(path):
    with started(*command(path, QUICK + " --engine lu")) as job:
        wait_for(lambda: sum(steps_done(path)), job, timeout=120)
        for _ in range(10):
            record = read_run(path)
            steps = record.points[0].chains[0].history["step"]
            assert steps.tolist() == list(range(1, len(steps) + 1))
            assert (record.finished, record.notes) == (False, ())
        second = launch("run", "--output", path, "--resume")
        assert second.returncode == 2
        assert f"being written by process {job.pid}" in second.stderr
        job.send_signal(signal.SIGINT)
        assert finish(job).returncode == STOPPED


@pytest.mark.parametrize("chains", [1, 2])
def test_an_exception_on_one_rank_ends_the_job_with_its_traceback(path, chains):
    code = (
        "import sys\n"
        "from hpcsubset.cli.main import main\n"
        "from hpcsubset.engines.lu import LuEngine\n"
        "from hpcsubset.parallel.world import world\n"
        "if world().rank == 1: LuEngine.load = lambda *_: 1 / 0\n"
        "sys.exit(main())"
    )
    physics = f"--lattice 2x4 --engine lu --chains {chains}"
    job = launch(*command(path, physics), code=code, ranks=2)
    assert job.returncode not in (0, 2, STOPPED)
    assert "rank 1 failed\nTraceback" in job.stderr
    assert "ZeroDivisionError" in job.stderr
    assert resume(path, steps=1).finished


@pytest.mark.skipif(not h5py.get_config().mpi, reason="h5py has no mpio driver")
def test_the_serial_and_the_parallel_build_resume_each_other(path):
    serial = os.environ.get("HPCSUBSET_SERIAL_PYTHON")
    for steps, driver in ((4, "mpio"), (8, "serial"), (12, "mpio")):
        python = serial if serial and driver == "serial" else sys.executable
        how = {"python": python, "env": {"HPCSUBSET_HDF5": driver}}
        job = launch(*command(path, QUICK, steps, every="0s"), ranks=2, **how)
        assert job.returncode == 0, job.stderr
        with h5py.File(path) as file:
            assert file.attrs["driver"] == driver.encode()
    assert equals_an_unbroken_run(path)
