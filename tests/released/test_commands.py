"""Every flag, JSON key, CSV column and exit code."""

import gzip
import json
import re
from collections import ChainMap
from pathlib import Path

import pytest

from support.launch import launch
from support.released import FOLDER, key_paths

PHYSICS = "lattice mu mass beta flavours boundary subset"
JOB = "output seed resume wall-time checkpoint-every"
FLAGS = {
    "run": f"{PHYSICS} {JOB} engine isa steps warmup chains start ensemble proposal updates point "
    "save-links-every canonical no-canonical susceptibility no-susceptibility no-resume dry-run "
    "no-dry-run quiet no-quiet no-json",
    "analyze": "csv plot pyerrors mu exact",
    "weight": f"{PHYSICS} engine isa derivatives canonical point chain step",
    "exact": f"{PHYSICS} canonical",
    "search": f"{PHYSICS} {JOB} engine isa fields starts evaluations quiet",
    "reproduce": f"{JOB} preset part isa dry-run",
    "bench": "parts effort plot",
    "doctor": "",
}
FLAGS_0_2_0 = {"run": "target-error", "analyze": "discard select", "status": ""}
FLAGS_0_3_0 = {"run": "number-susceptibility no-number-susceptibility"}

# For each command line: its exit code, and the keys or columns of what it prints ("-") and writes.
OUTPUTS = [
    json.loads((FOLDER / f"outputs{release}.json").read_text())
    for release in ("", "-0.2.0", "-0.3.0")
]


@pytest.mark.parametrize(
    ("name", "flags"), [*FLAGS.items(), *FLAGS_0_2_0.items(), *FLAGS_0_3_0.items()]
)
def test_no_flag_has_left(command, name, flags):
    listed = re.findall(r"--([a-z-]+)", command(f"{name} --help"))
    assert {*flags.split(), "json", "help"} <= set(listed)


def missing_keys(released, document):
    """A value keeps its kind, but may be null: which are depends on the random numbers."""
    present = key_paths(document)
    places = {path.rpartition(" ")[0] for path in present}
    nulls = {path.removesuffix(" null") for path in present if path.endswith(" null")}
    missing = []
    for path in set(released) - present:
        place, _, kind = path.rpartition(" ")
        if not (place in places if kind == "null" else place in nulls and kind != "object"):
            missing.append(path)
    return sorted(missing)


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=pytest.mark.slow if pinned.get("slow") else ())
        for line, pinned in ChainMap(*OUTPUTS).items()
    ],
)
def test_a_command_keeps_its_exit_code_keys_and_columns(command, line):
    releases = [each[line] for each in OUTPUTS if line in each]
    printed = command(line, releases[0]["exit"])
    for name, released in (item for each in releases for item in each["outputs"].items()):
        content = printed.encode() if name == "-" else Path(name).read_bytes()
        text = (gzip.decompress(content) if name.endswith(".gz") else content).decode()
        if isinstance(released, str):
            columns = released.split(",")
            assert text.splitlines()[0].split(",")[: len(columns)] == columns
        else:
            assert missing_keys(released, json.loads(text)) == []


def test_each_flag_of_run_is_a_key_of_the_input_file(command):
    Path("input.toml").write_text(
        """
        lattice = "2x2"
        mu = [0.1, 0.2]
        mass = "0:0.1:0.1"
        beta = 1
        flavours = 2
        boundary = "periodic"
        subset = "tslice"
        engine = "rank6"
        isa = "baseline"
        steps = 5
        warmup = 1
        chains = 2
        seed = 3
        start = "hot"
        ensemble = "subset"
        proposal = "phase-quenched"
        updates = 2
        canonical = false
        susceptibility = false
        output = "new.h5"
        resume = true
        point = 3
        save-links-every = 5
        checkpoint_every = "1m"
        wall-time = 3600
        dry-run = false
        quiet = false
        json = true
        """
    )
    summary = json.loads(command("run input.toml --seed 4"))
    assert (summary["output"], summary["seed"], summary["steps"]) == ("new.h5", 4, 10)
    assert summary["points"][0]["parameters"] == {
        **{"lattice": "2x2", "mu": 0.2, "mass": 0.1, "beta": 1.0, "flavours": 2},
        **{"boundary": "periodic", "subset": "tslice", "ensemble": "subset"},
    }


def test_target_errors_are_a_key_of_the_input_file(command):
    Path("input.toml").write_text('lattice = "2x2"\nmu = 0.3\ntarget-error = "density=50%"\n')
    (target,) = json.loads(command("run input.toml --seed 4 --json"))["targets"]
    assert (target["observable"], target["target"], target["relative"]) == ("density", 0.5, True)


@pytest.mark.parametrize(
    "line",
    [
        "",
        "walk",
        "run --lattice 3x3",
        "run --lattice 2x2 --output finished.h5",
        "run --output finished.h5 --resume --mass 0.2",
        "analyze absent.h5",
        "weight absent.npy",
        "exact --lattice 2x2 --beta 1",
        "search --lattice 4x2",
        "reproduce --output reproduce --seed 1",
        "bench --effort 0",
        "doctor --colour",
        "status",
        "run --lattice 2x2 --target-error colour=1%",
        "analyze drawn.h5 --discard 6",
        "analyze drawn.h5 --select mu=0.7",
    ],
)
def test_bad_input_exits_2(command, line):
    assert command(line, 2) == ""


def test_the_version_is_printed(command):
    assert re.fullmatch(r"hpcsubset \d+\.\d+\S*\n", command("--version"))


def test_a_failed_write_exits_1():
    code = """if True:
        import resource, runpy
        from mpi4py import MPI
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        runpy.run_module("hpcsubset", run_name="__main__")
    """
    assert launch("run", "--lattice", "2x2", "--steps", 200, code=code).returncode == 1
    assert Path("run.h5").exists()
