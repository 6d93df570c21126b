"""The sums over reflected subsets, from the tree, from lu and member by member."""

import math

import numpy as np
import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.canonical.weights import canonical_weights
from hpcsubset.engines.choice import choose_engine, make_engine
from hpcsubset.engines.enumeration import member_batches
from hpcsubset.engines.lu import LuEngine
from hpcsubset.engines.sums import Extras
from hpcsubset.engines.tree import TreeEngine
from hpcsubset.errors import InputError
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import wilson_action
from hpcsubset.physics.su3 import reunitarise

from support import brute_force
from support.fields import field, label


def drawn(budget, seed=1, **case):
    model, links = field(subset=f"reflected:{budget}", **case)
    return model, links, model.subset.draw(links, model.beta, np.random.default_rng(seed))


def assert_agrees(engine, links, subset, expected, log_scale=0.0):
    for extras in (Extras.NONE, Extras.ALL):
        sums = sum_alone(engine, links, subset, extras)
        for name in expected if extras else ("abs_mean", "sigma"):
            error = abs(getattr(sums, name) * math.exp(sums.log_scale - log_scale) - expected[name])
            limit = 1e-8 * engine.model.lattice.volume if name.startswith("dsigma") else 1e-10
            assert error < limit * expected["abs_mean"], (engine.name, engine.isa, name)
    return sums


def assert_lu_agrees(model, links, subset):
    lu = sum_alone(LuEngine(model), links, subset, Extras.ALL)
    expected = {name: getattr(lu, name) for name in ("abs_mean", *lu._fields[5:])}
    for isa in instruction_sets.available():
        sums = assert_agrees(TreeEngine(model, isa), links, subset, expected, lu.log_scale)
        unit = math.exp(sums.log_scale - lu.log_scale)
        assert abs(sums.sigma * unit - lu.sigma) <= sums.rounding * unit + lu.rounding
    return sums


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2x2", "mu": 0.4, "beta": 1.0},
        {"lattice": "10x2", "mu": 0.3, "beta": 2.0, "flavours": 3},
        {"lattice": "6x4", "mu": 0.1 + 0.25j, "mass": -0.2, "beta": -1.0, "boundary": "periodic"},
        {"lattice": "4x2x4", "mu": 0.5, "mass": 1.5, "beta": 3.0, "flavours": 2},
        {"lattice": "4x2x2x2", "mu": 0.2, "mass": 0.05, "beta": 1.0},
    ],
    ids=label,
)
def test_every_route_agrees_with_brute_force(case):
    model = field(subset="reflected:16", **case)[0]
    trees = [TreeEngine(model, isa) for isa in instruction_sets.available()]
    engines = [LuEngine(model), *trees]
    for seed, budget in enumerate([16, 1, 4]):
        _, links, subset = drawn(budget, seed, **case)
        expected = brute_force.means(model, links, subset)
        for engine in engines:
            assert_agrees(engine, links, subset, expected)
        weights = np.exp(np.concatenate([logs for _, logs in member_batches(model, links, subset)]))
        assert abs(weights.mean() - expected["sigma"]) < 1e-10 * expected["abs_mean"]


@pytest.mark.parametrize(
    ("budget", "case"),
    [
        (512, {"lattice": "10x8", "mu": 0.3, "mass": 0.05, "beta": 5.0}),
        (256, {"lattice": "8x8", "mu": 0.3, "flavours": 2}),
        (256, {"lattice": "40x2", "mu": 0.2, "mass": 0.1}),  # twelve sites on one Polyakov line
        (64, {"lattice": "4x4x4x2", "mu": 0.4, "mass": 0.05, "beta": 4.6}),
        (64, {"lattice": "8x6", "mu": 2.5, "mass": 0.1}),
        (64, {"lattice": "8x6", "mu": 0.3, "mass": 1e5, "flavours": 64}),
        (64, {"lattice": "8x6", "mu": 0.3, "mass": 1e-7, "flavours": 8}),
        pytest.param(2**17, {"lattice": "12x8", "mu": 0.3, "mass": 0.1}, marks=pytest.mark.slow),
        pytest.param(2**11, {"lattice": "4^4", "mu": 0.4, "mass": 0.05}, marks=pytest.mark.slow),
    ],
    ids=label,
)
def test_the_tree_agrees_with_lu_on_larger_subsets(budget, case):
    assert_lu_agrees(*drawn(budget, **case))


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-4])
@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "6x4", "beta": 1.0},
        {"lattice": "4x4x2", "mu": 0.3, "mass": 0.05},
        {"lattice": "6x4", "boundary": "periodic", "mass": 1e-2},
    ],
    ids=label,
)
def test_cold_fields_are_right(case, distance):
    model, cold, subset = drawn(32, start="cold", **case)
    assert_lu_agrees(model, reunitarise(cold + distance * field(**case)[1]), subset)


@pytest.mark.parametrize("physics", [{}, {"mass": 0.2, "mu": math.asinh(0.2)}], ids=label)
@pytest.mark.parametrize("distance", [0, 1e-9, 1e-4])
def test_singular_fields_are_right_to_the_rounding_of_a_regular_weight(physics, distance):
    case = {"lattice": "6x4", "boundary": "periodic", **physics}
    model, cold, subset = drawn(32, start="cold", **case)
    links = reunitarise(cold + distance * field(**case)[1])
    expected = brute_force.means(model, links, subset)
    regular = brute_force.means(field(**case)[0].with_subset("none"), field(**case)[1])["abs_mean"]
    assert expected["abs_mean"] < 1e-10 * regular
    sums = sum_alone(TreeEngine(model), links, subset, Extras.ALL)
    unit = math.exp(sums.log_scale)
    assert abs(sums.sigma * unit - expected["sigma"]) <= sums.rounding * unit
    if distance == 1e-4:
        assert_agrees(
            TreeEngine(model),
            links,
            subset,
            {"abs_mean": expected["abs_mean"], "sigma": expected["sigma"]},
        )


@pytest.mark.parametrize("mass", [0.0, 0.1])
def test_one_singular_member_keeps_its_derivatives(mass):
    """Newton's method moves mu to a zero of one member's determinant."""
    case = {"lattice": "6x4", "mass": mass}
    model, links, subset = drawn(32, **case)
    member, mu = list(brute_force.members(model, links, subset))[21], 0.4 + 0.2j
    for _ in range(60):
        alone = field(mu=mu, subset="none", **case)[0]
        sums = sum_alone(LuEngine(alone), member, alone.subset, Extras.ALL)
        mu -= (step := sums.sigma / sums.dsigma_dmu)
    assert abs(step) < 1e-12
    model = drawn(32, mu=mu, **case)[0]
    assert_agrees(TreeEngine(model), links, subset, brute_force.means(model, links, subset))


def test_items_do_not_depend_on_what_was_summed_before():
    model, links, subset = drawn(2**17, lattice="12x6", mu=0.3)
    engine = TreeEngine(model)
    assert engine.items(subset) == 2
    engine.load(links, subset, Extras.NONE)
    second = engine.sum_items(1, 2)
    sum_alone(engine, *drawn(64, 2, lattice="12x6")[1:], Extras.ALL)
    engine.load(links, subset, Extras.NONE)
    assert np.array_equal(engine.sum_items(0, 2)[1:], second)


@pytest.mark.parametrize("engine", ["tree", "lu"])
def test_the_canonical_weights_give_the_weight_at_another_mu(engine):
    case = {"lattice": "4x4", "mass": 0.1, "beta": 1.0}
    model, links, subset = drawn(8, mu=0.3, **case)
    found = canonical_weights(make_engine(model, engine), links, subset, sum_alone)
    for mu in (-0.6, 0.1):
        sigma = found.values @ np.exp(found.log_scales + 4 * mu * found.quark_numbers)
        expected = brute_force.means(field(mu=mu, **case)[0], links, subset)
        assert sigma == pytest.approx(expected["sigma"], rel=1e-9)


def test_only_the_tree_and_lu_sum_them():
    model = drawn(4, lattice="4x2")[0]
    assert choose_engine(model) == "tree"
    for name in ("rank6", "strip"):
        with pytest.raises(InputError, match="reflected:4"):
            choose_engine(model, name)


@pytest.mark.parametrize(
    ("budget", "point"),
    [
        (2**17, {"lattice": "12x6", "mu": 0.3}),
        (64, {"lattice": "4x4x4x4", "mu": 0.4, "mass": 0.05, "flavours": 2}),
    ],
)
def test_the_tree_lists_each_member_with_its_own_determinant(budget, point):
    model, links, subset = drawn(budget, beta=2.0, **point)
    logs = np.concatenate(list(TreeEngine(model).log_weights(links, subset)))
    numbers = np.array([0, 1, subset.members // 2 + 5, subset.members - 1])
    fields = subset.fields(links, subset.options(links), subset.choices(numbers))
    phases, sizes = np.linalg.slogdet(dirac_matrix(model, fields))
    expected = model.flavours * (sizes + np.log(phases)) - wilson_action(links, model.beta)
    assert len(logs) == subset.members
    np.testing.assert_allclose(np.exp(logs[numbers] - expected), 1, atol=1e-8)
