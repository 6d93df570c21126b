import numpy as np
import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.sums import Extras, Sums, empty_total
from hpcsubset.errors import InputError
from hpcsubset.parallel import summation
from hpcsubset.parallel.summation import Leader, common_instruction_set, lead, pair_bounds
from hpcsubset.parallel.world import Communicator, world
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import hot_links

from support.launch import launch
from support.toy_engine import ToyEngine, many_sums

LATTICE = Lattice((2, 2))
LINKS = hot_links(LATTICE, np.random.default_rng(1))
FULL = Model(LATTICE).subset


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 4096])
@pytest.mark.parametrize("count", [1, 5, 4097, 10**8])
def test_pairs_cover_a_range_once_and_evenly(ranks, count):
    bounds = pair_bounds(10**12, 10**12 + count, ranks)
    parts = np.diff(bounds)
    assert (bounds[0], bounds[-1]) == (10**12, 10**12 + count)
    assert not parts[1::2].any()
    assert np.all(np.abs(parts[0 : ranks - 1 : 2] - 2 * count / ranks) < 1)


@pytest.mark.mpi(min_size=2)
def test_shared_sums_equal_those_of_one_process_bit_for_bit():
    assert lead(world(), many_sums) == many_sums(sum_alone)


@pytest.mark.mpirun
@pytest.mark.parametrize("ranks", [3, 4])
def test_sums_are_the_same_on_more_ranks(ranks):
    code = (
        "from hpcsubset.parallel.summation import lead, sum_alone\n"
        "from hpcsubset.parallel.world import world\n"
        "from support.toy_engine import many_sums\n"
        "assert lead(world(), many_sums) == many_sums(sum_alone)\n"
        "if world().rank == 0: print(world().size)"
    )
    job = launch(code=code, ranks=ranks)
    assert (job.returncode, job.stdout) == (0, f"{ranks}\n"), job.stderr


@pytest.mark.mpi(min_size=2)
def test_a_slow_rank_is_helped_by_its_partner():
    engine = ToyEngine(Model(LATTICE, mass=200, beta=1e-4))
    engine.item_seconds = 5e-3  # the other ranks build theirs from the model

    def task(summation):
        summation(engine, LINKS, FULL, Extras.NONE)
        return engine.summed

    assert 0 < lead(world(), task) < 75


@pytest.mark.mpi(min_size=2)
def test_bad_input_in_a_task_is_raised_on_every_rank():
    def task(summation):
        summation(ToyEngine(Model(LATTICE, mass=20)), LINKS, FULL, Extras.NONE)
        raise InputError("no good")

    with pytest.raises(InputError, match="no good"):
        lead(world(), task)


@pytest.mark.mpi(min_size=2)
def test_ranks_that_differ_agree_on_the_slowest_instruction_set(monkeypatch):
    monkeypatch.delenv(instruction_sets.VARIABLE, raising=False)
    offer = ("avx2", "baseline") if world().rank == 1 else ("avx512", "avx2", "baseline")
    monkeypatch.setattr(instruction_sets, "available", lambda: offer)
    assert common_instruction_set(world()) == "avx2"
    with pytest.raises(InputError, match="avx512"):
        common_instruction_set(world(), "avx512")


def test_a_subset_continues_from_any_round(monkeypatch):
    monkeypatch.setattr(summation, "MAX_ROUND_ITEMS", 37)
    model = Model(LATTICE, mass=300)
    total = empty_total()
    rounds = Leader(Communicator()).rounds(ToyEngine(model), LINKS, FULL, Extras.ALL, total)
    stops = [(done, total.copy()) for done in rounds]
    assert len(stops) > 8
    for done, partial in stops:
        engine = ToyEngine(model)
        list(Leader(Communicator()).rounds(engine, LINKS, FULL, Extras.ALL, partial, done))
        assert engine.summed == 300 - done
        assert Sums.from_row(partial) == sum_alone(engine, LINKS, FULL, Extras.ALL)
