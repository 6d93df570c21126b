"""Stopped runs in each format version. Never make them again: users have such files.

Version 1 was written through mpio. It holds four chains on three engines, saved links, start links,
and two journal entries with further steps and a step in progress. Version 2 holds a point whose
cap came before its target error, and a point that was stopped inside a drawn subset. Version 3
holds a point at imaginary mu with two targets, a reflected subset, and a point without its pilot.
"""

import hashlib
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcsubset
from hpcsubset.parallel.world import Communicator
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.targets import reports
from hpcsubset.storage.runs.recovery import recover
from hpcsubset.storage.runs.run_file import read_run, read_run_links

from support.runs import steps_done, stored_settings

STORED = Path(__file__).parents[2] / "reference"


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(STORED / "run-file-1", tmp_path / "copy") / "run.h5"


def test_version_1_reads_as_it_was_written(path):
    record = read_run(path)
    assert (record.steps, record.finished, record.notes) == (6, False, ())
    assert [each.point.engine for each in record.points] == ["tree", "strip", "lu"]
    assert steps_done(path) == [4, 4, 6, 4]
    second = record.points[0].chains[1]
    with h5py.File(path) as file:
        assert file.attrs["driver"] == b"mpio"
        density = file["points/0"].attrs["columns"].tolist().index(b"density")
        assert np.array_equal(second.history["density"], file["points/0/history"][4:, density])
    assert np.array_equal(read_run_links(path, 0, 1, step=4)[1], second.links)
    point_key = hashlib.sha256(b"2x2 0.3 0.0 0.0 1 antiperiodic full").hexdigest()[:12]
    assert second.stream == (7, int(point_key, 16), 1)


def test_version_1_resumes_and_keeps_its_steps(path):
    before = read_run(path)
    assert run_job(stored_settings(path), communicator=Communicator()).finished
    for old_point, point in zip(before.points, read_run(path).points, strict=True):
        for old, chain in zip(old_point.chains, point.chains, strict=True):
            assert chain.history["step"].tolist() == [1, 2, 3, 4, 5, 6]
            assert np.isfinite(chain.history["density"]).all()
            for name, column in old.history.items():
                np.testing.assert_array_equal(chain.history[name][: len(column)], column)


def test_version_2_reads_and_resumes(tmp_path):
    path = shutil.copytree(STORED / "run-file-2", tmp_path / "copy") / "run.h5"
    index, tables = recover(path, lambda key: key.point == 1)
    assert (steps_done(path), index.unfinished(), index.damage) == ([130, 5], [(1, 0)], ())
    assert index.status.seconds_left > 0
    assert (index.status.tests[0].next_steps, index.status.tests[0].expected_steps) == (520, 148336)
    (report,) = reports(index)
    assert (report.target, report.error, report.reached) == (1e-3, 0.03356479680704493, False)
    assert tables[1, 0, "saved_links"]["draw"].tolist() == [[[3, 3, 3, 3], [3, 3, 0, 3]]]
    assert tables[1, 0, "sums"][["items_done", "items"]].tolist() == [(1, 9)]
    outcome = run_job(stored_settings(path), communicator=Communicator())
    assert (outcome.finished, outcome.targets, steps_done(path)) == (True, (report,), [130, 8])
    history = recover(path, lambda key: key == (1, 0, "history"))[1][1, 0, "history"]
    np.testing.assert_array_equal(history[:5], tables[1, 0, "history"])


def test_version_3_reads_and_resumes(tmp_path):
    path = shutil.copytree(STORED / "run-file-3", tmp_path / "copy") / "run.h5"
    index, tables = recover(path, lambda key: True)
    imaginary, reflected, waiting = index.description.points
    assert (steps_done(path), index.damage) == ([130, 5, 0], ())
    assert (imaginary.model.mu, imaginary.options.number_susceptibility) == (0.2j, True)
    assert reflected.automatic == {"chains", "engine", "proposal", "updates"}
    assert (type(waiting).__name__, waiting.as_asked()["ensemble"]) == ("Request", "auto")
    point_key = hashlib.sha256(b"2x2 0.2j 0.0 0.0 1 antiperiodic tslice").hexdigest()[:12]
    assert imaginary.stream(7, 0) == (7, int(point_key, 16), 0)
    (report,) = reports(index)
    assert (report.target, report.error, report.trusted) == (1e-3, 0.020870907250112005, True)

    # The stored draw must go on meaning the members whose sum the history has.
    last = dict(zip(index.description.columns[1], tables[1, 0, "history"][-1], strict=True))
    stored = hpcsubset.read_links(path, point=1)
    physics = {"mu": 0.3, "mass": 0.1, "beta": 6, "subset": "reflected:8"}
    weight = hpcsubset.weight(stored.links, draw=stored.draw, **physics)
    assert weight.sigma.real / weight.abs_mean == pytest.approx(last["ratio"], rel=1e-9)

    outcome = run_job(stored_settings(path), communicator=Communicator())
    assert (outcome.finished, outcome.targets, steps_done(path)) == (True, (report,), [130, 8, 3])
    history = recover(path, lambda key: key == (1, 0, "history"))[1][1, 0, "history"]
    np.testing.assert_array_equal(history[:5], tables[1, 0, "history"])
