import re
import resource
import sys

import pytest

from hpcsubset import memory
from hpcsubset.cli.main import main
from hpcsubset.memory import Limit

from support.launch import launch

GB = 10**9


@pytest.fixture(autouse=True)
def no_agreement(monkeypatch):
    monkeypatch.setattr(memory, "_agreed", [])


@pytest.mark.parametrize(
    ("membership", "folder", "name", "unlimited"),
    [
        ("0::/job/step", "", "memory.max", "max"),
        ("5:cpu:/\n4:memory:/job/step", "memory", "memory.limit_in_bytes", str(2**63 - 4096)),
    ],
)
def test_a_schedulers_memory_limit_counts(
    monkeypatch, tmp_path, membership, folder, name, unlimited
):
    step = tmp_path / folder / "job" / "step"
    step.mkdir(parents=True)
    (step / name).write_text(f"{unlimited}\n")
    (step.parent / name).write_text("1234000000\n")
    (tmp_path / "own").write_text(f"{membership}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_OWN_PAGES", tmp_path / "absent")  # as on macOS
    memory.agree_on_budget([memory.own_limits()])
    assert memory.usable_memory() == 1_134_000_000
    memory.agree_on_budget([memory.own_limits(), memory.own_limits()])
    assert memory.usable_memory() == 517_000_000


def test_only_the_ranks_of_one_node_share_its_limit_and_the_least_share_holds_for_all():
    crowded, roomy = (Limit("the limit", node, 12 * GB, GB) for node in "ab")
    memory.agree_on_budget([[roomy], [crowded], [crowded], [crowded]])
    assert memory.shortage(3 * GB, "a matrix") is None
    assert memory.shortage(3.5 * GB, "a matrix").startswith(
        "needs 3.5 GB for a matrix, past the 3.0 GB that the limit, shared by 3 ranks, leaves"
    )


@pytest.mark.parametrize(("flag", "kind"), [("v", resource.RLIMIT_AS), ("d", resource.RLIMIT_DATA)])
def test_a_ulimit_counts_less_what_the_process_holds(monkeypatch, flag, kind):
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (GB if asked == kind else none, none))
    memory.agree_on_budget([memory.own_limits()])
    assert memory.usable_memory() < 0.85 * GB
    assert f"ulimit -{flag}" in memory.shortage(GB, "a matrix")


def under_ulimit(megabytes, *words, **how):
    code = f"""
import resource, runpy
resource.setrlimit(resource.RLIMIT_AS, ({megabytes} * 10**6,) * 2)
runpy.run_module("hpcsubset", run_name="__main__")
"""
    return launch(*words, code=code, **how)


@pytest.mark.skipif(sys.platform != "linux", reason="macOS does not enforce ulimit -v")
@pytest.mark.parametrize(
    ("megabytes", "command"),
    [
        (150, "run --lattice 2x2"),
        (700, "exact --lattice 2x2x2x2"),
        (2000, "run --lattice 10x10x10x10 --subset none --mass 0.1"),
    ],
)
def test_what_does_not_fit_is_refused_in_one_line_before_a_file_is_made(
    tmp_path, megabytes, command
):
    job = under_ulimit(megabytes, *command.split(), cwd=tmp_path)
    assert (job.returncode, job.stderr.count("\n")) == (2, 1), job.stderr
    assert re.search(r"needs [\d.]+ [MG]B", job.stderr)
    assert not list(tmp_path.iterdir())


def test_running_out_of_memory_all_the_same_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr("hpcsubset.cli.exact.execute", lambda _: bytearray(2**62))
    assert main(["exact", "--lattice", "2x2"]) == 1
    assert capsys.readouterr().err == f"hpcsubset: error: {memory.OUT_OF_MEMORY}\n"
