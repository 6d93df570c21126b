"""A run in one process: what it stores, and how it goes on."""

import gc
import os
import signal
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.lu import LuEngine
from hpcsubset.engines.sums import Extras
from hpcsubset.errors import InputError
from hpcsubset.parallel import summation
from hpcsubset.parallel.world import Communicator
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import hot_links
from hpcsubset.runs import running_chain
from hpcsubset.runs.driver import run_job
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.recovery import recover
from hpcsubset.storage.runs.run_file import read_description, read_run, read_run_links

from support.runs import (
    TINY,
    StopAtLook,
    changed,
    contents,
    folder_bytes,
    resume,
    run_alone,
    settings,
    steps_done,
    stored_settings,
)

MANY_ITEMS = Model(Lattice((2, 4)), mu=0.3)  # on the lu engine
DRAWN = Model(Lattice((2, 4)), mu=0.3, subset="drawn:2200")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def test_the_file_holds_what_a_bare_chain_draws(path):
    outcome = run_alone(settings(path, steps=300, save_links_every=100))
    assert (outcome.finished, outcome.steps_done, outcome.seed) == (True, 300, 7)
    assert list(path.parent.iterdir()) == [path]
    (stored,) = read_run(path).points[0].chains
    chain = Chain(make_engine(TINY), ChainOptions(warmup=4), stored.stream)
    for last in (100, 200, 300):
        for name, column in sample(chain, 100).items():
            assert np.array_equal(stored.history[name][last - 100 : last], column)
        assert np.array_equal(read_run_links(path, step=last)[1], chain.links)
    assert np.array_equal(stored.links, chain.links)


@pytest.mark.parametrize(
    ("engine", "options"),
    [
        ("auto", ChainOptions(warmup=4)),
        ("rank6", ChainOptions(warmup=4, proposal="plain", susceptibility=True)),
        ("lu", ChainOptions(warmup=4, ensemble="phase-quenched", canonical=True)),
        ("strip", ChainOptions(warmup=4)),
    ],
)
def test_a_run_stopped_again_and_again_equals_an_unbroken_one(path, engine, options):
    given = settings(path, steps=5, chains=2, engine=engine, options=options, save_links_every=2)
    unbroken = replace(given, output=path.with_name("unbroken.h5"))
    run_alone(unbroken)
    outcome, jobs = run_alone(given, stop=StopAtLook(3)), 1
    while not outcome.finished:
        assert outcome.reason == "the test"
        outcome, jobs = resume(path, stop=StopAtLook(7)), jobs + 1
    assert jobs > 2
    assert contents(path) == contents(unbroken.output)
    for chain in read_run(path).points[0].chains:
        assert chain.history["step"].tolist() == [1, 2, 3, 4, 5]


def test_a_drawn_subset_is_kept_with_the_links_and_resumes_from_inside(path, items_summed):
    given = settings(path, DRAWN, steps=4, warmup=1, engine="lu", save_links_every=2)
    unbroken = replace(given, output=path.with_name("unbroken.h5"))
    run_alone(unbroken)
    needed, inside = sum(items_summed), 0
    items_summed.clear()
    while not run_alone(given, stop=StopAtLook(3)).finished:
        tables = recover(path, lambda key: key.table == "sums")[1].values()
        inside += any(each["items_done"] < each["items"] for sums in tables for each in sums)
    assert inside
    assert sum(items_summed) == needed
    assert contents(path) == contents(unbroken.output)
    tables = {key.table: rows for key, rows in recover(path, lambda key: True)[1].items()}
    saved = tables["saved_links"][-1]
    assert (saved["draw"].shape, saved["draw"].dtype) == (DRAWN.lattice.extents, np.uint8)
    assert np.array_equal(saved["draw"], tables["state"][0]["draw"])
    sums = sum_alone(
        LuEngine(DRAWN), saved["links"], DRAWN.subset.decode(saved["draw"]), Extras.NONE
    )
    log_weight = read_run(path).points[0].chains[0].history["log_weight"][-1]
    assert np.log(abs(sums.sigma.real)) + sums.log_scale == pytest.approx(log_weight, abs=1e-12)


@pytest.fixture
def items_summed(monkeypatch):
    counts, sum_items = [], LuEngine.sum_items

    def counting(engine, first, stop):
        counts.append(stop - first)
        return sum_items(engine, first, stop)

    monkeypatch.setattr(LuEngine, "sum_items", counting)
    monkeypatch.setattr(summation, "MAX_ROUND_ITEMS", 2)
    return counts


def test_no_finished_work_item_is_summed_twice(path, items_summed):
    given = settings(path, MANY_ITEMS, steps=2, warmup=0, engine="lu")
    unbroken = replace(given, output=path.with_name("unbroken.h5"))
    run_alone(unbroken)
    needed, jobs = sum(items_summed), 1
    items_summed.clear()
    while not run_alone(given, stop=StopAtLook(2)).finished:
        jobs += 1
    assert jobs > 2 * given.points[0].steps
    assert sum(items_summed) == needed
    assert contents(path) == contents(unbroken.output)


def test_a_long_step_gives_way_to_checkpoints_and_loses_no_item(path, items_summed, monkeypatch):
    given = settings(path, MANY_ITEMS, steps=1, warmup=0, engine="lu")
    run_alone(replace(given, output=path.with_name("unbroken.h5")))
    needed, sum_items = sum(items_summed), LuEngine.sum_items
    items_summed.clear()
    monkeypatch.setattr(LuEngine, "sum_items", lambda *all: time.sleep(0.01) or sum_items(*all))
    monkeypatch.setattr(running_chain, "_SHORT_STEP_SECONDS", 0)
    run_alone(replace(given, checkpoint_every=0))
    assert recover(path, lambda key: False)[0].header.checkpoint > 1
    assert sum(items_summed) == needed
    assert contents(path) == contents(path.with_name("unbroken.h5"))


def test_a_checkpoint_says_when_it_was_written_and_how_long_is_left(path):
    before = time.time()
    run_alone(settings(path, steps=10**6), stop=StopAtLook(40))
    status, (done,) = recover(path, lambda key: False)[0].status, steps_done(path)
    assert before <= status.written <= time.time()
    assert status.steps_per_second >= done / (time.time() - before)
    assert status.seconds_left * status.steps_per_second == pytest.approx(10**6 - done, abs=1)


def test_progress_that_cannot_be_printed_costs_no_step(path):
    def print_to_closed_pipe(done, total):
        raise BrokenPipeError

    assert run_alone(settings(path), progress=print_to_closed_pipe).steps_done == 12


def test_partial_sums_of_another_release_are_not_trusted(path, items_summed, monkeypatch):
    given = settings(path, MANY_ITEMS, steps=1, warmup=0, engine="lu")
    run_alone(given, stop=StopAtLook(2))
    monkeypatch.setattr(running_chain, "VERSION", "99")
    items_summed.clear()
    run_alone(given)
    assert sum(items_summed) % LuEngine(MANY_ITEMS).items(MANY_ITEMS.subset) == 0


def test_more_steps_and_chains_extend_a_finished_run(path):
    run_alone(settings(path))
    assert resume(path, steps=20, chains=2).steps_done == 40
    run_alone(settings(path.with_name("whole.h5"), steps=20, chains=2))
    assert contents(path) == contents(path.with_name("whole.h5"))


@pytest.mark.parametrize("steps", [12, 5])
def test_a_finished_run_is_left_untouched(path, steps):
    run_alone(settings(path))
    before, notes = folder_bytes(path.parent), []
    assert resume(path, steps=steps, note=notes.append).finished
    assert folder_bytes(path.parent) == before
    assert "is finished, with 12 steps" in notes[0]


def test_fewer_steps_finish_a_stopped_run_and_lose_none(path):
    run_alone(settings(path, steps=1000), stop=StopAtLook(20))
    (done,) = steps_done(path)
    assert resume(path, steps=done - 1).finished
    assert read_run(path).finished
    assert steps_done(path) == [done]


def test_an_existing_file_is_not_overwritten(path):
    run_alone(settings(path))
    before = folder_bytes(path.parent)
    with pytest.raises(InputError, match="exists: add --resume"):
        run_alone(settings(path, resume=False))
    assert folder_bytes(path.parent) == before


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"models": (replace(TINY, mu=0.4),)}, "mu 0.3, not 0.4"),
        ({"models": (replace(TINY, mass=1),)}, "mass 0.0, not 1.0: .* mass 0.0,1.0 to add points"),
        ({"models": (replace(TINY, lattice=Lattice((4, 2))),)}, "lattice 2x2, not 4x2"),
        ({"models": (replace(TINY, subset="tslice"),)}, "subset full, not tslice"),
        ({"options": ChainOptions(warmup=5)}, "warmup 4, not 5"),
        ({"options": ChainOptions(warmup=4, proposal="plain")}, "phase-quenched, not plain"),
        ({"options": ChainOptions(warmup=4, canonical=True)}, "canonical false, not true"),
        ({"engine": "lu"}, "engine tree, not lu"),
        ({"seed": 8}, "seed 7, not 8"),
        ({"start": "cold"}, "start hot, not cold"),
        ({"chains": 1}, "chains 2, not 1"),
    ],
)
def test_a_resume_with_other_physics_is_refused_by_name(path, change, difference):
    run_alone(settings(path, steps=1, chains=2))
    before = folder_bytes(path.parent)
    with pytest.raises(InputError, match=difference):
        resume(path, steps=2, **change)
    assert folder_bytes(path.parent) == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"models": (replace(TINY, mu=0.1 + 0.2j),)}, "imaginary"),
        ({"models": (TINY, TINY)}, "only once"),
        ({"models": (Model(Lattice((8, 8))),)}, "limit"),
        ({"start": "absent.npy"}, "absent.npy"),
    ],
)
def test_a_run_that_cannot_start_leaves_no_file(path, change, cause):
    with pytest.raises(InputError, match=cause):
        run_alone(changed(settings(path), **change))
    assert not list(path.parent.iterdir())


def test_an_output_that_cannot_be_a_file_is_refused(tmp_path):
    (tmp_path / "folder").mkdir()
    for name in ("folder", "absent/run.h5", "x" * 300):
        with pytest.raises(InputError, match=name):
            run_alone(settings(tmp_path / name))
    assert [file.name for file in tmp_path.rglob("*")] == ["folder"]


def test_a_resume_keeps_the_stored_engine_and_a_drawn_seed(path):
    seed = run_alone(settings(path, engine="rank6", seed=None)).seed
    assert run_alone(settings(path, steps=13, seed=None)).seed == seed
    assert read_description(path).points[0].engine == "rank6"
    assert run_alone(settings(path.with_name("other.h5"), seed=None)).seed != seed


def test_stored_settings_are_those_that_were_given(path):
    points = (TINY, replace(TINY, mass=0.1))
    given = settings(path, *points, chains=2, start="cold", save_links_every=3, checkpoint_every=9)
    run_alone(given)
    assert stored_settings(path) == given


def test_chains_differ_and_are_the_same_in_any_scan(path):
    other = replace(TINY, mu=0.3000001)
    run_alone(settings(path, other, TINY, chains=2, steps=3))
    run_alone(settings(path, TINY, other, chains=2))
    run_alone(settings(path.with_name("one.h5")))
    chains = [chain for point in read_run(path).points for chain in point.chains]
    assert len({chain.stream for chain in chains}) == 4
    assert len({round(chain.history["plaquette"][-1], 4) for chain in chains}) == 4
    (single,) = read_run(path.with_name("one.h5")).points[0].chains
    assert single.stream == chains[2].stream
    assert np.array_equal(single.history["density"], chains[2].history["density"])


def test_points_may_differ_in_everything(path):
    quenched = ChainOptions(warmup=2, ensemble="phase-quenched", observables=())
    points = [Point(TINY, 3), Point(TINY, 5, 2, "lu", quenched), Point(Model(Lattice((4,))), 4)]
    shown = []
    run_job(settings(path, *points), lambda *now: shown.append(now), communicator=Communicator())
    assert steps_done(path) == [3, 5, 5, 4]
    assert [point.engine for point in read_description(path).points] == ["tree", "lu", "tree"]
    assert shown == sorted(shown)
    assert shown[0][0] == pytest.approx(0, abs=1e-6)
    assert shown[-1] == (221, 221)


def test_the_file_of_start_links_is_needed_only_once(path):
    start = path.with_name("start.npy")
    np.save(start, hot_links(TINY.lattice, np.random.default_rng(3)))
    given = settings(path, chains=2, start=str(start))
    run_alone(replace(given, output=path.with_name("unbroken.h5")))
    run_alone(given, stop=StopAtLook(2))
    start.unlink()
    resume(path)
    assert contents(path) == contents(path.with_name("unbroken.h5"))
    run_alone(replace(given, output=path.with_name("hot.h5"), start="hot"))
    assert contents(path) != contents(path.with_name("hot.h5"))


def test_another_instruction_set_continues_and_says_so(path):
    fastest = instruction_sets.available()[0]
    if fastest == "baseline":
        pytest.skip("this CPU has one instruction set")
    notes = []
    run_alone(settings(path, isa=fastest))
    resume(path, steps=13, isa=fastest, note=notes.append)
    assert not notes
    assert resume(path, steps=14, isa="baseline", note=notes.append).finished
    assert f"the instruction set was {fastest} and is now baseline" in notes[0]
    jobs = read_description(path).jobs
    assert [job.instruction_set for job in jobs] == [fastest, fastest, "baseline"]


@pytest.mark.parametrize("name", ["USR1", "TERM", "INT", "HUP", "USR2", "XCPU"])
def test_a_signal_stops_the_run_at_a_checkpoint(path, name, request):
    number, handler = signal.Signals[f"SIG{name}"], signal.SIG_DFL
    request.addfinalizer(partial(signal.signal, number, signal.signal(number, handler)))
    outcome = run_alone(
        settings(path, steps=10**9), progress=lambda *_: os.kill(os.getpid(), number)
    )
    assert (outcome.finished, outcome.reason) == (False, number.name)
    assert signal.getsignal(number) == handler
    assert read_run(path).points[0].chains[0].links is not None


def test_the_wall_time_stops_a_subset_that_takes_hours(path):
    given = settings(path, Model(Lattice((8, 4)), mu=0.3), warmup=0, wall_time=0.01)
    done = [0]
    for _ in range(2):
        assert run_alone(given).reason == "the wall time"
        (sums,) = recover(path, lambda key: key.table == "sums")[1].values()
        done += sums["items_done"].tolist()
    assert done[0] < done[1] < done[2]


def test_the_run_stops_before_slurm_ends_it(path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 2))
    assert run_alone(settings(path, steps=10**9, wall_time=1000)).reason == "SLURM's end time"
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 10**6))
    assert resume(path, steps=sum(steps_done(path)) + 5).finished


@pytest.mark.parametrize(
    "end", ["1700000000", "0", "", "never", pytest.param("9" * 5000, id="5000 digits")]
)
def test_an_end_time_that_has_passed_or_is_none_stops_nothing(path, monkeypatch, end):
    monkeypatch.setenv("SLURM_JOB_END_TIME", end)
    assert run_alone(settings(path)).finished


def test_saved_steps_are_freed_without_the_garbage_collector(path, request):
    gc.collect()
    gc.disable()
    request.addfinalizer(gc.enable)
    run_alone(settings(path, steps=3, checkpoint_every=0))
    assert not [each for each in gc.get_objects() if type(each) is running_chain.Unsaved]


def test_unsaved_steps_never_fill_the_memory(path, monkeypatch):
    monkeypatch.setattr(running_chain, "MAX_UNSAVED_BYTES", 1000)
    run_alone(settings(path, steps=40, checkpoint_every=10**6))
    assert recover(path, lambda key: False)[0].header.checkpoint >= 4
