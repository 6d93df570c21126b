import pytest

from hpcsubset.bench import members
from hpcsubset.engines import instruction_sets
from hpcsubset.engines.lu import LuEngine

from support.fields import field


def test_every_engine_and_build_is_timed_and_a_partial_timing_says_so(monkeypatch):
    monkeypatch.setattr(members, "_SECONDS_PER_TIMING", 0)
    models = [field("6x2", mu=0.3, beta=beta)[0] for beta in (0.0, 2.0)]
    times = {(t.beta, t.engine, t.isa): t for t in members.time_members(models, passes=1)}
    engines = [("lu", None), ("rank6", None), *(("tree", i) for i in instruction_sets.available())]
    assert times.keys() == {(0, "lapack", None), *((b, *e) for b in (0, 2) for e in engines)}
    assert times[0, "lu", None].timed_share == pytest.approx(
        1 / LuEngine(models[0]).items(models[0].subset)
    )
    assert LuEngine(models[0]).items(models[0].subset) > 1


def test_a_partial_timing_is_scaled_up_to_the_whole_subset(monkeypatch):
    clock = [0.0]

    def tick(seconds):
        clock[0] += seconds

    monkeypatch.setattr(members, "thread_time", lambda: clock[0])
    monkeypatch.setattr(LuEngine, "load", lambda *_: tick(5))
    monkeypatch.setattr(LuEngine, "sum_items", lambda _, first, stop: tick(2 * (stop - first)))
    model, _ = field("6x2", mu=0.3)
    lu = next(time for time in members.time_members([model], passes=1) if time.engine == "lu")
    assert lu.ns_per_member == pytest.approx(
        1e9 * (5 + 2 * LuEngine(model).items(model.subset)) / model.subset.members
    )
