"""The cost model, on cases that can be worked out by hand."""

import pytest

from hpcsubset.engines.tree import TreeEngine
from hpcsubset.runs.cost import Cost
from hpcsubset.runs.timing import timed_items

from support.fields import field


def step(items, proposal=0.0, spread=0.0, latency=0.0):
    return Cost(proposal, 0.01 * items, items, spread=spread, latency=latency)


@pytest.mark.parametrize("ranks", [1, 2, 3, 64])
def test_equal_items_and_free_messages_scale_perfectly(ranks):
    assert step(1920).seconds(ranks) == pytest.approx(19.2 / ranks)


def test_ranks_beyond_the_items_are_idle():
    assert step(100).seconds(4096) == pytest.approx(0.01)


def test_the_serial_part_follows_amdahl():
    assert step(400, proposal=1.0).efficiency(8) == pytest.approx((1 + 4) / (8 * (1 + 4 / 8)))


def test_uneven_items_and_slow_messages_both_cost_time():
    ideal = step(6400).seconds(64)
    assert step(6400, spread=2.7).seconds(64) > 1.2 * ideal
    assert step(6400, latency=1e-3).seconds(64) > ideal + 63e-3


def test_many_steps_cost_as_many_times_one():
    one = step(6400, 1.0, 2.7, 1e-3)
    assert one.times(3).plus(one).seconds(64) == pytest.approx(4 * one.seconds(64))


def test_the_items_are_those_of_the_real_split():
    model = field("4x4", mu=0.3)[0]
    found = timed_items(model, True, "baseline", samples=2)
    assert found.items == TreeEngine(model).items(model.subset) > 1
    assert min(found.serial, found.shared, found.spread) > 0
