import json
import os
import signal

import pytest

from hpcsubset.search.state import SearchState

from support.launch import finish, kill, launch, pid_of_rank, started, wait_for

pytestmark = pytest.mark.mpirun

# Cuts 4x2 into nine work items, so that ranks share it as they would a large subset.
SHARING = """
import sys
from hpcsubset.cli.main import main
from hpcsubset.search import gradient
gradient.MAX_DEPTH = 2
sys.exit(main())
"""
ENDLESS = """
from hpcsubset.search.state import Descent
Descent.evaluations_left = lambda self, limit: limit
"""
SEARCH = ("search", "--lattice", "4x2", "--flavours", 2, "--seed", 3, "--fields", 5, "--json")


def outcome(process, folder):
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout), (folder / "search" / "worst.npy").read_bytes()


@pytest.mark.parametrize("code", [None, SHARING], ids=["a start a rank", "shared subsets"])
def test_the_result_does_not_depend_on_the_ranks(tmp_path, code):
    outcomes = []
    for ranks in (None, 3):
        (folder := tmp_path / str(ranks)).mkdir()
        flags = ("--starts", 2, "--evaluations", 15)
        outcomes.append(
            outcome(launch(*SEARCH, *flags, ranks=ranks, code=code, cwd=folder), folder)
        )
    assert outcomes[0] == outcomes[1]
    assert outcomes[0][0]["verdict"] == "negative"


def has_begun(folder, start):
    stored = SearchState.load(folder / "search")
    return stored and start in stored[0].descents


def test_a_signal_to_a_rank_that_only_serves_stops_the_search(tmp_path):
    flags = ("--starts", 1, "--checkpoint-every", 0)
    with started(*SEARCH, *flags, ranks=2, code=ENDLESS + SHARING, cwd=tmp_path) as job:
        wait_for(lambda: has_begun(tmp_path, 0), job)
        os.kill(pid_of_rank(job, 1), signal.SIGUSR1)
        stopped = finish(job)
    assert stopped.returncode == 75
    assert "stopped by SIGUSR1" in stopped.stderr
    assert json.loads(stopped.stdout)["finished"] is False


@pytest.mark.slow
def test_a_search_killed_again_and_again_ends_like_an_unbroken_one(tmp_path):
    flags = (*SEARCH, "--starts", 12, "--evaluations", 40, "--resume")
    (whole := tmp_path / "whole").mkdir()
    expected = outcome(launch(*flags, cwd=whole), whole)
    for start, ranks in ((0, 2), (3, None), (6, 3)):
        with started(*flags, "--checkpoint-every", 0, ranks=ranks, cwd=tmp_path) as job:
            wait_for(lambda start=start: has_begun(tmp_path, start), job)
            kill(job)
    assert outcome(launch(*flags, ranks=2, cwd=tmp_path), tmp_path) == expected
