import resource

import pytest

from hpcsubset import memory
from hpcsubset.memory import Limit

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
