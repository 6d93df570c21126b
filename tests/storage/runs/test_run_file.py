import fcntl
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpcsubset.errors import InputError
from hpcsubset.storage.runs.run_file import read_description, read_run, read_run_links
from hpcsubset.version import VERSION

from support.runs import TINY, resume, run_alone, settings

MANUAL = Path(__file__).parents[3] / "docs/internals/run-file.md"


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.h5"
    run_alone(settings(path, TINY, replace(TINY, mass=0.5), chains=2, save_links_every=5))
    return path


def test_the_file_says_what_made_it(path):
    (job,) = read_description(path).jobs
    assert job.versions["hpcsubset"] == VERSION
    assert job.versions["numpy"] == np.__version__
    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file.attrs["driver"]) == (3, b"serial")
        assert file["points/1"].attrs["mass"] == 0.5


def test_the_manual_reads_it_with_plain_h5py(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], names)
    chain = read_run(path).points[0].chains[0]
    assert np.array_equal(names["history"]["density"], chain.history["density"])
    assert np.array_equal(names["links"], chain.links)


def test_no_file_lock_is_taken_or_heeded(path, monkeypatch):
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert read_run(path).finished
        assert resume(path, steps=13).finished


@pytest.mark.parametrize(
    ("which", "cause"),
    [
        ({}, "has 2 point"),
        ({"point": 2}, "from 0 to 1"),
        ({"point": 0, "chain": 2}, "no chain 2"),
        ({"point": 1, "step": 9}, "the nearest are of step 10"),
    ],
)
def test_links_that_are_not_there_are_refused(path, which, cause):
    with pytest.raises(InputError, match=cause):
        read_run_links(path, **which)


def test_other_files_are_refused_by_what_they_are(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with h5py.File(path.with_name("foreign.h5"), "w") as file:
        file["data"] = [1]
    path.with_name("text.h5").write_text("mu = 0.3")
    for name, cause in {
        "run.h5": "upgrade hpcsubset",
        "foreign.h5": "HDF5 that hpcsubset did not write",
        "text.h5": "not a run file",
        "absent.h5": "no such file",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_run(path.with_name(name))
