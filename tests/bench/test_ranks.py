import pytest

from hpcsubset.bench import ranks
from hpcsubset.parallel.world import world

from support.fields import field


@pytest.mark.parametrize(("size", "counts"), [(1, [1]), (4, [1, 2, 4]), (6, [1, 2, 4, 6])])
def test_the_counts_double_up_to_all_ranks(size, counts):
    assert ranks.rank_counts(size) == counts


@pytest.mark.mpi(min_size=2)
def test_every_rank_gets_the_same_figures_for_each_count(tmp_path, monkeypatch):
    monkeypatch.chdir(world().broadcast(tmp_path))
    model, _ = field("6x2", mu=0.3)
    weights = ranks.scale_weight(world(), model, "baseline", passes=1)
    chains = ranks.scale_chains(world(), model, "baseline", steps=3, passes=1)
    memory = ranks.peak_memory(world(), model, "baseline")
    found = weights, chains, memory, ranks.measure_latency(world())
    assert world().allgather(found) == [found] * world().size
    for timings in (weights, chains):
        assert [each.ranks for each in timings] == ranks.rank_counts(world().size)
    assert weights[1].speedup == weights[0].seconds / weights[1].seconds
    assert chains[1].speedup == 2 * chains[0].seconds / chains[1].seconds
    assert 10 < memory.megabytes < 10_000
    assert not list(tmp_path.iterdir())
