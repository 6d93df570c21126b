import json
import os

import pytest

from support.launch import launch

UNSET = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"])
TWO = min(2, len(os.sched_getaffinity(0)))  # OpenBLAS takes no more threads than there are cores
CHOICES = [
    ({}, 1),
    ({"MKL_NUM_THREADS": 2}, 1),
    ({"OMP_NUM_THREADS": 2}, TWO),
    ({"OPENBLAS_NUM_THREADS": 2}, TWO),
]


@pytest.mark.parametrize(("choice", "threads"), CHOICES)
def test_blas_has_one_thread_unless_the_user_says_otherwise(choice, threads):
    code = (
        "from hpcsubset.parallel.threads import pools, single_threaded\n"
        "before = pools()\n"
        "with single_threaded(): print(pools()['openblas'])\n"
        "assert pools() == before"
    )
    job = launch(code=code, env=UNSET | choice)
    assert (job.returncode, job.stdout) == (0, f"{threads}\n"), job.stderr


def test_a_command_never_starts_a_pool_of_threads():
    code = (
        "import json, sys\n"
        "from hpcsubset.cli.main import main\n"
        "from hpcsubset.parallel.threads import pools\n"
        "main(['run', '--help'])\n"
        "print(json.dumps(pools()))"
    )
    job = launch(code=code, env=UNSET)
    assert json.loads(job.stdout.splitlines()[-1]) == {"openblas": 1}, job.stderr
