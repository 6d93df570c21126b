"""The tree engine where it differs from the others: repairs, rounding, range and work items."""

import math

import numpy as np
import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.lu import LuEngine
from hpcsubset.engines.sums import WIDTH, Extras
from hpcsubset.engines.tree import TreeEngine
from hpcsubset.errors import InputError
from hpcsubset.physics.su3 import reunitarise
from hpcsubset.physics.subsets import RotatedSubset

from support import brute_force, high_precision
from support.fields import field, label, summed
from support.reference import weight_case

every_build = pytest.mark.parametrize("isa", instruction_sets.available())


def assert_lu_agrees(model, links, isa=None, subset=None):
    expected = sum_alone(LuEngine(model), links, subset or model.subset, Extras.ALL)
    found = sum_alone(TreeEngine(model, isa), links, subset or model.subset, Extras.ALL)
    scale = math.exp(found.log_scale - expected.log_scale)
    for name in ("abs_mean", "sigma", "plaquette", "polyakov", "anti_polyakov", "polyakov_square"):
        error = abs(getattr(found, name) * scale - getattr(expected, name))
        assert error < 1e-10 * expected.abs_mean, name
    for name in ("dsigma_dmu", "dsigma_dm"):
        error = abs(getattr(found, name) * scale - getattr(expected, name))
        assert error < 1e-8 * model.lattice.volume * expected.abs_mean, name
    assert abs(found.sigma * scale - expected.sigma) <= found.rounding * scale + expected.rounding
    return found


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2", "mu": 0.4},
        {"lattice": "4x2", "mu": 0.3, "beta": 2.0, "flavours": 3},
        {"lattice": "4x2", "mu": 0.1 + 0.25j, "mass": -0.2, "beta": -1.0, "boundary": "periodic"},
        {"lattice": "4x2", "mu": 0.3, "mass": 0.1, "beta": 3.0, "subset": "slices:0,2"},
        {"lattice": "2x2x2", "mu": 0.5, "mass": 1.5, "beta": 1.0, "subset": "tslice"},
    ],
    ids=label,
)
def test_every_mean_agrees_with_brute_force(case):
    model, links = field(**case)
    expected = brute_force.means(model, links)
    for isa in instruction_sets.available():
        sums = summed(TreeEngine(model, isa), links, Extras.ALL)
        for name, value in expected.items():
            error = abs(getattr(sums, name) * math.exp(sums.log_scale) - value)
            assert error < 1e-11 * model.lattice.volume * expected["abs_mean"], (isa, name)


def scattered(lattice, budget, seed, is_drawn=True):
    """Random temporal links with random rotations, often two on one even site."""
    rng = np.random.default_rng(seed)
    links, rotations = [], []
    for site in rng.permutation(np.flatnonzero(lattice.parity == 0)):
        for tail in (site, lattice.backward[site, 0]):
            powers = [(0,), (0, 1), (0, 2), (0, 1, 2), (0, 1, 2)][rng.integers(5)]
            if len(powers) > 1 and math.prod(map(len, [*rotations, powers])) <= budget:
                links.append((int(tail) * lattice.dimensions,))
                rotations.append(powers)
    return RotatedSubset(
        "scattered", lattice, tuple(links), budget=budget * is_drawn, rotations=tuple(rotations)
    )


def assert_brute_force_agrees(engines, links, subset):
    model = engines[0].model
    expected = brute_force.means(model, links, subset)
    for engine in engines:
        for extras in (Extras.NONE, Extras.ALL):
            sums = sum_alone(engine, links, subset, extras)
            for name in expected if extras else ("abs_mean", "sigma"):
                error = abs(getattr(sums, name) * math.exp(sums.log_scale) - expected[name])
                limit = 1e-8 * model.lattice.volume if name.startswith("dsigma") else 1e-10
                assert error < limit * expected["abs_mean"], (engine.isa, subset.rotations, name)


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "6", "mu": 0.4, "mass": 0.3},
        {"lattice": "2x4", "mu": 0.3, "beta": 2.0, "flavours": 2},
        {"lattice": "4x4", "mu": 0.3},
        {"lattice": "4x2", "mu": 0.1 + 0.25j, "mass": -0.2, "beta": -1.0, "boundary": "periodic"},
        {"lattice": "2x2x2", "mu": 0.5, "mass": 0.05, "beta": 3.0},
        {"lattice": "2x2x2x2", "mu": 0.2, "beta": 1.0},
    ],
    ids=label,
)
def test_one_engine_sums_a_new_set_of_links_at_every_load(case):
    model, links = field(**case)
    engines = [TreeEngine(model, isa) for isa in instruction_sets.available()]
    for seed, budget in enumerate([40, 1, 2, 3, 300, 4, 6, 9, 18, 100]):
        subset = scattered(model.lattice, budget, seed, is_drawn=seed % 3 != 1)
        assert_brute_force_agrees(engines, links, subset)


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-4])
@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "6x2", "beta": 1.0},
        {"lattice": "4x2", "boundary": "periodic"},
        {"lattice": "4x2", "boundary": "periodic", "mass": 0.2, "mu": math.asinh(0.2)},
    ],
    ids=label,
)
def test_drawn_subsets_of_cold_and_singular_fields_are_right(case, distance):
    model, cold = field(start="cold", **case)
    links = reunitarise(cold + distance * field(**case)[1])
    for seed, budget in enumerate([12, 40, 200]):
        subset = scattered(model.lattice, budget, seed)
        assert_brute_force_agrees([TreeEngine(model)], links, subset)


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-4])
@pytest.mark.parametrize("lattice", ["2x2x2", "4x4"])
def test_a_small_mass_keeps_its_digits_where_all_members_are_nearly_singular(lattice, distance):
    """These fields have more zero modes than a few links can lift."""
    model, cold = field(lattice, start="cold", boundary="periodic", mass=1e-4)
    links = reunitarise(cold + distance * field(lattice)[1])
    for seed, budget in enumerate([12, 40, 100, 1, 2, 3]):
        subset = scattered(model.lattice, budget, seed)
        expected = brute_force.means(model, links, subset)
        sums = sum_alone(TreeEngine(model), links, subset, Extras.ALL)
        for name in ("abs_mean", "dsigma_dm"):
            found = getattr(sums, name) * math.exp(sums.log_scale)
            assert abs(found - expected[name]) < 1e-10 * abs(expected[name]), (budget, name)


def test_a_drawn_subset_has_items_to_share_and_counting_them_leaves_the_load_alone():
    model, links = field("12x6", mu=0.3, subset="tslice")
    engines = [TreeEngine(model, isa) for isa in instruction_sets.available()]
    engines[0].load(links, model.subset, Extras.ALL)
    before = engines[0].sum_items(0, 1)
    for seed in range(20):
        subset = scattered(model.lattice, 100_000, seed)
        (items,) = {engine.items(subset) for engine in engines}
        assert items >= 3
    assert np.array_equal(engines[0].sum_items(0, 1), before)


@every_build
@pytest.mark.parametrize("mass", [0.0, 0.2])
@pytest.mark.parametrize(("lattice", "subset"), [("6x2", "full"), ("4x4", "slices:1,2")])
def test_loops_are_right_where_the_lanes_walk_several_sites(lattice, subset, mass, isa):
    assert_lu_agrees(*field(lattice, mu=0.3, mass=mass, beta=2.5, subset=subset), isa)


@pytest.mark.parametrize("distance", [0, 1e-12, 1e-8, 1e-5, 1e-3, 1e-1])
@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "4x2", "boundary": "periodic"},
        {"lattice": "4x2", "boundary": "periodic", "mass": 1e-9, "flavours": 2, "beta": 1.0},
        {"lattice": "4x2", "boundary": "periodic", "mass": 0.2, "mu": math.asinh(0.2)},
        {"lattice": "2x4", "mass": 0.01, "mu": math.asinh(1)},
        {"lattice": "6x2"},
    ],
    ids=label,
)
def test_singular_and_nearly_singular_members_leave_every_mean_right(case, distance):
    model, cold = field(start="cold", **case)
    assert_lu_agrees(model, reunitarise(cold + distance * field(**case)[1]))


@pytest.mark.parametrize("mass", [0.0, 0.001, 0.1])
@pytest.mark.parametrize("mu", [0.0, 0.3, 0.6])
def test_random_fields_need_no_repairs(mass, mu):
    model, links = field("12x6", mu=mu, mass=mass, subset="slices:2,8")
    sums = summed(TreeEngine(model), links, Extras.NONE)
    assert sums.repairs == 0
    assert sums.rounding < 1e-11 * sums.abs_mean


@pytest.mark.parametrize("flavours", [1, 2])
@pytest.mark.parametrize("mass", [0.0, 0.05])
@pytest.mark.parametrize("is_drawn", [False, True])
def test_deep_walks_over_mixed_sites_agree_with_lu(is_drawn, mass, flavours):
    model, links = field("4x4", mu=0.3, mass=mass, beta=2.0, flavours=flavours)
    subset = scattered(model.lattice, 4000, seed=flavours, is_drawn=is_drawn)
    assert subset.members > 1000
    assert_lu_agrees(model, links, subset=subset)


def test_repairs_are_counted():
    model, links, _ = weight_case("6x2-singular-member")
    assert assert_lu_agrees(model, links).repairs > 0
    assert assert_lu_agrees(*field("6x2", mu=0.3, mass=1.0)).repairs == 0


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "4x2", "mu": 50.0},
        {"lattice": "4x2", "mu": -50.0, "mass": 0.1, "flavours": 64},
        {"lattice": "4x2", "mu": 0.3, "flavours": 64},
        {"lattice": "4x2", "mu": 0.3, "mass": 1e6, "flavours": 8},
        {"lattice": "4x2", "mu": 0.3, "mass": 1e-7},
        {"lattice": "4x2", "mu": 0.3, "beta": 1e4},
        {"lattice": "64x2", "mu": 1.5, "mass": 0.1, "subset": "tslice"},
        {"lattice": "128x2", "mu": 0.55, "subset": "slices:0,64"},
    ],
    ids=label,
)
def test_extreme_parameters_neither_overflow_nor_lose_digits(case):
    assert_lu_agrees(*field(**case))


@pytest.mark.parametrize("mass", [0.0, 0.05])
def test_the_rounding_estimate_bounds_the_error_against_high_precision(mass):
    model, links = field("2x2", mu=0.3, mass=mass, beta=1.0)
    sums = summed(TreeEngine(model), links, Extras.NONE)
    exact = high_precision.sigma(model, links) * high_precision.context.exp(-sums.log_scale)
    assert abs(exact - sums.sigma) < sums.rounding < 1e-10 * sums.abs_mean


@every_build
@pytest.mark.parametrize("name", ["2x4-massive", "6x2-singular-member"])
def test_an_item_does_not_depend_on_those_before_it(name, isa):
    model, links, _ = weight_case(name)
    engine, other = TreeEngine(model, isa), TreeEngine(model, isa)
    engine.load(links, model.subset, Extras.ALL)
    other.load(field(model.lattice)[1], scattered(model.lattice, 50, seed=0), Extras.ALL)
    other.load(links, model.subset, Extras.ALL)
    items = engine.items(model.subset)
    backwards = [other.sum_items(item, item + 1) for item in reversed(range(items))]
    assert items > 1
    assert np.array_equal(np.concatenate(backwards[::-1]), engine.sum_items(0, items))


@pytest.mark.parametrize(("lattice", "least"), [("4x4", 30), ("6x4", 2000), ("8x4", 100_000)])
def test_there_are_enough_items_and_as_many_on_every_build(lattice, least):
    model, _ = field(lattice)
    (items,) = {TreeEngine(model, isa).items(model.subset) for isa in instruction_sets.available()}
    assert items >= least


def test_the_instruction_set_can_be_forced(monkeypatch):
    model, _ = field("2x2")
    monkeypatch.setenv("HPCSUBSET_ISA", "Baseline")
    assert TreeEngine(model).isa == "baseline"
    with pytest.raises(InputError, match="no instruction set 'mmx'"):
        TreeEngine(model, "mmx")


def test_the_kernel_refuses_what_would_leave_its_arrays():
    model, links = field("2x2")
    engine = TreeEngine(model)
    with pytest.raises(RuntimeError, match="no links"):
        engine.sum_items(0, 1)
    with pytest.raises(ValueError, match="another lattice"):
        engine.load(field("4x2")[1], engine.model.subset, Extras.NONE)
    engine.load(links, engine.model.subset, Extras.NONE)
    assert engine.sum_items(0, 1).shape == (1, WIDTH)
    with pytest.raises(ValueError, match="items 0 to 0"):
        engine.sum_items(0, 2)


@every_build
def test_the_peak_loop_counts_its_multiply_adds(isa):
    kernel = instruction_sets.kernel("tree", isa)
    assert kernel.multiply_adds(2000) == 2 * kernel.multiply_adds(1000) >= 2 * 24_000
