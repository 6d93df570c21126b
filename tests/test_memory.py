import gc
import resource
import sys

import pytest

import hpcsubset
from hpcsubset import memory
from hpcsubset.cli.main import main
from hpcsubset.engines.base import Engine
from hpcsubset.memory import Limit

from support.fields import field
from support.launch import launch

GB = 10**9


def budget():
    return memory._agreed[0].size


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
    assert budget() == 1_134_000_000
    memory.agree_on_budget([memory.own_limits(), memory.own_limits()])
    assert budget() == 517_000_000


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
    assert budget() < 0.85 * GB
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
    assert "ulimit -v" in job.stderr
    assert not list(tmp_path.iterdir())


def test_running_out_of_memory_all_the_same_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr("hpcsubset.cli.exact.execute", lambda _: bytearray(2**62))
    assert main(["exact", "--lattice", "2x2"]) == 1
    assert capsys.readouterr().err == f"hpcsubset: error: {memory.OUT_OF_MEMORY}\n"


MATRIX = 16 * (3 * 512) ** 2  # D on 4x4x4x8, which a mass this small leaves whole
LARGE = {"lattice": "4x4x4x8", "mass": 1e-4, "subset": "none"}


@pytest.mark.parametrize(
    ("given", "limit", "cause"),
    [
        (LARGE, 3 * MATRIX, "the engine, the proposal"),
        (LARGE | {"susceptibility": True}, 7 * MATRIX, "susceptibility=True"),
        (LARGE | {"canonical": True}, 4.2 * MATRIX, "canonical=True"),
        (LARGE | {"mu": "0:1:0.01", "chains": 4}, 6 * MATRIX, "the links of all chains"),
        (LARGE | {"subset": "drawn:100", "proposal": "plain"}, 1.1 * MATRIX, "the engine"),
        ({"lattice": "256x2", "subset": "full"}, 2 * 10**8, "the proposal"),
    ],
)
def test_a_run_counts_all_that_it_holds_at_once(memory_limit, tmp_path, given, limit, cause):
    memory_limit(limit)
    with pytest.raises(hpcsubset.InputError, match=f"a run on .* needs .*{cause}"):
        hpcsubset.run(output=tmp_path / "run.h5", wall_time=1e-9, **given)
    assert not list(tmp_path.iterdir())


def test_a_weight_needs_room_for_an_inverse_only_with_derivatives(memory_limit):
    memory_limit(1.5 * MATRIX)
    links = field("4x4x4x8")[1]
    assert hpcsubset.weight(links, mass=1e-4, subset="none").members == 1
    with pytest.raises(hpcsubset.InputError, match="a weight on 4x4x4x8 needs"):
        hpcsubset.weight(links, mass=1e-4, subset="none", derivatives=True)


def test_a_scan_lets_go_of_each_engine_without_waiting_for_the_garbage_collector(tmp_path):
    def engines():
        return sum(issubclass(type(each), Engine) for each in gc.get_objects())

    gc.collect()
    before = engines()
    gc.disable()
    try:
        scan = {"lattice": "2x2", "mu": [0.1, 0.2, 0.3], "susceptibility": True, "canonical": True}
        hpcsubset.run(output=tmp_path / "run.h5", steps=2, warmup=0, **scan)
        assert engines() == before
    finally:
        gc.enable()


def test_a_run_file_past_the_memory_is_refused(memory_limit, monkeypatch, tmp_path):
    hpcsubset.run(lattice="2x2", steps=100, warmup=0, output=tmp_path / "run.h5")
    monkeypatch.setattr(memory, "_NEGLIGIBLE_BYTES", 0)
    memory_limit(20_000)  # the rows take 12,000 bytes
    with pytest.raises(hpcsubset.InputError, match="the run file needs"):
        hpcsubset.analyze(tmp_path / "run.h5")
