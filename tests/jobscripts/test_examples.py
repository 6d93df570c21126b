import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from hpcsubset.engines.choice import choose_engine
from hpcsubset.inputs.options import read_with_file
from hpcsubset.runs.settings import make_settings
from hpcsubset.storage.runs.run_file import read_run

from support.launch import environment, mpirun

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"


def points_of(name):
    return make_settings(read_with_file(JOBSCRIPTS / name, {})).points


@pytest.mark.parametrize("name", ["4x4.toml", "6x4.toml", "scan.toml"])
def test_every_example_is_within_reach_of_the_fast_engine(name):
    assert {choose_engine(point.model) for point in points_of(name)} == {"tree"}


def test_the_array_covers_the_example_scan():
    (last,) = re.findall(r"#SBATCH --array=0-(\d+)", (JOBSCRIPTS / "array.sbatch").read_text())
    assert int(last) + 1 == len(points_of("scan.toml"))


@pytest.mark.mpirun
def test_the_local_script_runs_an_example(tmp_path):
    folders = [Path(sys.executable).parent, Path(mpirun()).parent, *os.get_exec_path()]
    flags = ["--lattice", "2x2", "--steps", "7", "--quiet"]
    subprocess.run(
        [JOBSCRIPTS / "local.sh", JOBSCRIPTS / "4x4.toml", *flags],
        cwd=tmp_path,
        env=environment({"PATH": os.pathsep.join(map(str, folders)), "RANKS": 2}),
        check=True,
    )
    assert len(read_run(tmp_path / "4x4.h5").points[0].chains[0].history["step"]) == 7
