"""The scaling model, on cases that can be worked out by hand."""

import numpy as np
import pytest

from hpcsubset.bench.forecast import Parts, forecast, measure_parts, step_seconds

from support.fields import field


def parts(items, item_seconds=(0.01,), proposal=0.0):
    return Parts(items, np.array(item_seconds), proposal, load=0.0, accumulate=0.0, row_bytes=0)


@pytest.mark.parametrize("ranks", [1, 2, 3, 64])
def test_equal_items_and_free_messages_scale_perfectly(ranks):
    assert step_seconds(parts(1920), 0.0, ranks) == pytest.approx(19.2 / ranks)


def test_ranks_beyond_the_items_are_idle():
    assert step_seconds(parts(100), 0.0, 4096) == pytest.approx(0.01, rel=0.07)  # and naps


def test_the_serial_part_follows_amdahl():
    (found,) = forecast(field("4x4")[0], True, parts(400, proposal=1.0), 0.0, [8])
    assert found.efficiency == pytest.approx((1 + 4) / (8 * (1 + 4 / 8)))


def test_uneven_items_and_slow_messages_both_cost_time():
    ideal = step_seconds(parts(6400), 0.0, 64)
    assert step_seconds(parts(6400, (0.001,) * 9 + (0.091,)), 0.0, 64) > 1.2 * ideal
    assert step_seconds(parts(6400), 1e-3, 64) > ideal + 63e-3


def test_the_parts_are_those_of_the_real_split():
    found = measure_parts(field("4x4", mu=0.3)[0], True, "baseline", samples=2)
    assert (found.items, len(found.item_seconds)) == (31, 2)
    assert min(found.item_seconds.min(), found.proposal, found.load, found.accumulate) > 0
