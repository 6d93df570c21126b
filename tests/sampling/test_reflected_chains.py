"""Chains of reflected subsets, against answers that no such chain produced."""

from itertools import count

import pytest

from hpcsubset.sampling.chain import sample
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.recovery import recover

from support.agreement import ENSEMBLES, EXACT, OBSERVABLES, assert_agrees, slow
from support.chains import measured, model_of, new_chain
from support.launch import launch
from support.reference import load
from support.runs import StopAtLook, contents, run_alone, settings


@pytest.mark.parametrize(
    ("lattice", "mass", "steps", "within", "ensemble"),
    [
        ("4x2", 0.0, 1500, 0.15, "phase-quenched"),
        *(slow("4x4", 0.1, 10_000, 0.03, each) for each in ("subset", "phase-quenched")),
        *(slow("4x2x2", 0.1, 40_000, 0.08, each) for each in ("subset", "phase-quenched")),
    ],
)
def test_they_give_the_exact_results(lattice, mass, steps, within, ensemble):
    case = EXACT[lattice, mass]
    point = {"mu": case["mu"], "mass": mass, "subset": "reflected:8", "ensemble": ensemble}
    history = sample(new_chain(lattice, **point), steps)
    for name in ("density", "condensate") if mass else ("density",):
        assert_agrees(history, name, case[name], within=within)


@pytest.mark.slow
@ENSEMBLES
@pytest.mark.parametrize("case", load("haar"), ids=range(3))
def test_they_agree_with_plain_haar_integration(case, ensemble):
    physics = {name: case[name] for name in ("mu", "mass", "beta", "flavours")}
    history = sample(new_chain("2x2", subset="reflected:2", ensemble=ensemble, **physics), 20_000)
    for name in OBSERVABLES:
        assert_agrees(history, name, **case[name], within=0.03)


@pytest.mark.slow
@ENSEMBLES
def test_they_agree_with_drawn_subsets_at_weak_coupling(ensemble):
    point = {"mu": 0.3, "mass": 0.05, "beta": 4.0}
    drawn = sample(new_chain("6x6", subset="drawn:729", ensemble="phase-quenched", **point), 20_000)
    history = sample(new_chain("6x6", subset="reflected:32", ensemble=ensemble, **point), 10_000)
    for name in (*OBSERVABLES, *(["sign"] if ensemble == "phase-quenched" else [])):
        expected = measured(drawn, name)
        assert_agrees(history, name, expected.value, expected.error, within=0.03)


@pytest.mark.slow
def test_they_agree_with_another_code_in_four_dimensions():
    """L. Keegan's muRHMC made these values, by reweighting 5,300 phase-quenched trajectories."""
    point = {"mu": 0.28, "mass": 0.2, "beta": 4.2, "flavours": 2, "warmup": 40}
    chain = new_chain("4^4", subset="reflected:256", ensemble="phase-quenched", **point)
    history = sample(chain, 2000)
    assert_agrees(history, "sign", 0.6117, 0.0071, within=0.01)
    assert_agrees(history, "plaquette", 0.34270, 0.00026, within=0.0006)
    assert_agrees(history, "polyakov", 0.01690, 0.00094, within=0.002)
    assert_agrees(history, "anti_polyakov", 0.0602, 0.0010, within=0.002)


@pytest.mark.parametrize(
    ("options", "is_ordered"),
    [
        ({"ensemble": "phase-quenched"}, True),
        ({"ensemble": "phase-quenched", "ordered_draws": False}, False),
        ({"ensemble": "subset"}, False),
    ],
)
def test_the_draws_are_ordered_only_where_that_changes_nothing_but_the_noise(options, is_ordered):
    chain = new_chain("8x4", mu=0.3, subset="reflected:16", warmup=0, **options)
    sample(chain, 1)
    assert (chain.subset == chain.subset.ordered(chain.links)) == is_ordered


@pytest.mark.mpirun
def test_a_run_stopped_inside_a_subset_goes_on_bit_for_bit_on_two_ranks(tmp_path):
    model = model_of("12x6", mu=0.3, mass=0.1, beta=4.0, subset="reflected:2^18")
    point = Point(model, 2, options=ChainOptions("phase-quenched", warmup=2))
    whole, parts = (settings(tmp_path / name, point, save_links_every=1) for name in "ab")
    run_alone(whole)
    for look in count(1):
        assert not run_alone(parts, stop=StopAtLook(look)).finished
        sums = recover(parts.output, lambda key: key.table == "sums")[1].values()
        if any(0 < each["items_done"] < each["items"] for table in sums for each in table):
            break
    assert launch("run", "--resume", "--output", parts.output, ranks=2).returncode == 0
    assert contents(parts.output) == contents(whole.output)
