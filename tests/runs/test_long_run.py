"""A million steps of the smallest lattice. With `-s` this also prints what the checkpoints cost."""

import json

import pytest

from support.launch import launch

MEASURED_RUN = """
import json, sys, time
from pathlib import Path
from hpcsubset.runs.driver import run_job
from hpcsubset.parallel.world import Communicator
from hpcsubset.storage.runs.journal import CheckpointWriter
from support.runs import settings

def clock():
    "The wall time without the waits for a core, which other processes cause."
    return time.monotonic() - int(Path("/proc/self/schedstat").read_text().split()[1]) / 1e9

def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3

def timed(method):
    def call(*arguments):
        figures["checkpoint_seconds"] -= clock()
        result = method(*arguments)
        figures["checkpoint_seconds"] += clock()
        return result
    return call

def progress(done, total):
    if done < total / 4:
        figures["peak_megabytes_after_a_quarter"] = peak_megabytes()

figures, path = {"checkpoint_seconds": 0.0}, Path(sys.argv[1])
for name in ("create", "append", "compact"):
    setattr(CheckpointWriter, name, timed(getattr(CheckpointWriter, name)))
began = clock()
outcome = run_job(settings(path, warmup=100, steps=10**6), progress, communicator=Communicator())
figures |= {"seconds": clock() - began, "steps": outcome.steps_done}
figures |= {"peak_megabytes": peak_megabytes(), "file_megabytes": path.stat().st_size / 1e6}
print(json.dumps(figures))
"""


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_memory_does_not_grow_with_the_steps(tmp_path):
    job = launch(tmp_path / "run.h5", code=MEASURED_RUN, timeout=3600)
    assert job.returncode == 0, job.stderr
    print(figures := json.loads(job.stdout))
    assert figures["steps"] == 10**6
    growth = figures["peak_megabytes"] - figures["peak_megabytes_after_a_quarter"]
    assert growth < figures["file_megabytes"] / 8
