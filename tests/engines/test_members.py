"""The engines lu and rank6, which visit the members one by one."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import wilson_action
from hpcsubset.physics.su3 import CENTRE, reunitarise
from hpcsubset.physics.subsets import RotatedSubset

from support import brute_force, high_precision
from support.fields import field, label, summed
from support.reference import weight_case

ENGINES = ("lu", "rank6")


def assert_brute_force_agrees(model, links):
    expected = brute_force.means(model, links)
    for name in ENGINES:
        sums = summed(make_engine(model, name), links, Extras.ALL)
        for key, value in expected.items():
            scale = expected["abs_mean"] * (model.lattice.volume if "dsigma" in key else 1)
            found = getattr(sums, key) * math.exp(sums.log_scale)
            assert abs(found - value) < 1e-11 * scale, (name, key)


def error_in_sums(sums, exact):
    return float(abs(exact * high_precision.context.exp(-sums.log_scale) - sums.sigma))


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2", "mu": 0.4},
        {"lattice": "6", "mu": -0.2, "mass": 0.3, "boundary": "periodic"},
        {"lattice": "2x2", "mu": 0.3, "beta": 2.0, "flavours": 3},
        {"lattice": "2x2", "mu": 0.1 + 0.25j, "mass": -0.2, "beta": 1.0, "subset": "spacetime"},
        {"lattice": "4x2", "mu": 0.3, "mass": 0.1, "beta": 3.0, "subset": "slices:0,2"},
        {"lattice": "2x2x2", "mu": 0.5, "beta": 1.0, "subset": "tslice"},
        {"lattice": "2x2x2x2", "mu": 0.2, "mass": 0.1, "beta": 0.5, "subset": "collective"},
        {"lattice": "6x4", "mu": 0.3, "mass": 0.05, "subset": "collective"},
        {"lattice": "6x6", "mu": 0.3, "subset": "none"},
        {"lattice": "10x10", "mu": 0.3, "subset": "collective"},  # with delayed updates
        {"lattice": "14x4", "mu": -0.3, "mass": 0.001, "subset": "collective"},
        {"lattice": "6x2", "mu": 0.1, "mass": 1.5, "subset": "tslice"},  # rank6 on M too
    ],
    ids=label,
)
def test_every_mean_agrees_with_brute_force(case):
    assert_brute_force_agrees(*field(**case))


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2x2", "boundary": "periodic"},
        {"lattice": "2x2", "boundary": "periodic", "mass": 1e-9, "flavours": 2},
        {"lattice": "4x2", "mass": 0.2, "mu": math.asinh(0.2), "boundary": "periodic"},
        {
            "lattice": "6x2",
            "mass": 0.2,
            "mu": math.asinh(0.2),
            "boundary": "periodic",
            "subset": "tslice",
        },
        {"lattice": "8x4", "boundary": "periodic", "mass": 1e-30, "subset": "collective"},
    ],
    ids=label,
)
def test_singular_members_leave_every_mean_right(case):
    model, links = field(start="cold", **case)
    assert np.linalg.svd(dirac_matrix(model, links))[1].min() < 1e-8
    assert_brute_force_agrees(model, links)


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("mass", [0.0, 0.2])
def test_one_engine_sums_each_subset_that_it_is_given(name, mass):
    """The members of a drawn subset carry the gauge factor of the field as given."""
    model, links = field("4x4", mu=0.3, mass=mass, beta=2.0, flavours=2, subset="none")
    engine, rng = make_engine(model, name), np.random.default_rng(2)
    options = [(0, 1), (0, 2), (0, 1, 2)]
    for count in (3, 0, 6, 1):
        groups = tuple((2 * site,) for site in rng.choice(16, count, replace=False).tolist())
        rotations = tuple(options[k] for k in rng.integers(3, size=count))
        subset = RotatedSubset("drawn:729", model.lattice, groups, budget=729, rotations=rotations)
        rows = []
        for powers in product(*rotations):
            member = links.copy()
            for (link,), power in zip(groups, powers, strict=True):
                member.reshape(-1, 3, 3)[link] *= CENTRE[power]
            rows.append(brute_force.means(replace(model, beta=0.0), member))
        sums = sum_alone(engine, links, subset, Extras.ALL)
        unit = math.exp(sums.log_scale + wilson_action(links, model.beta))
        size = np.mean([row["abs_mean"] for row in rows])
        for key in rows[0]:
            expected = np.mean([row[key] for row in rows])
            assert abs(getattr(sums, key) * unit - expected) < 1e-10 * size, (count, key)


def test_a_zero_weight_keeps_the_derivative_of_its_simple_root():
    angles = np.array([math.pi, 0.7, -math.pi - 0.7])
    model, links = field("2", "cold", mass=0.3, mu=math.asinh(0.3), subset="none")
    links[0, 0] = np.diag(np.exp(1j * angles))
    expected = brute_force.means(model, links)
    assert abs(expected["sigma"]) < 1e-12 < 1 < abs(expected["dsigma_dmu"])
    for name in ENGINES:
        sums = summed(make_engine(model, name), links, Extras.ALL)
        assert abs(sums.sigma) <= sums.rounding
        for key in ("dsigma_dmu", "dsigma_dm"):
            found = getattr(sums, key) * math.exp(sums.log_scale)
            assert found == pytest.approx(expected[key], rel=1e-11)


def test_rank6_measures_its_drift_and_needs_no_repair_on_a_random_field():
    model, links, _ = weight_case("4x2-massless")
    sums = summed(make_engine(model, "rank6"), links, Extras.NONE)
    assert 0 < sums.drift < 1e-11
    assert sums.repairs == 0


def test_rank6_redoes_a_walk_that_has_drifted():
    model, noise = field("6x2", boundary="periodic")
    links = reunitarise(np.eye(3) + 1e-3 * noise)  # many members are nearly singular
    fresh, updated = (summed(make_engine(model, name), links, Extras.NONE) for name in ENGINES)
    assert updated.drift > 1e-11
    found = updated.sigma * math.exp(updated.log_scale - fresh.log_scale)
    assert abs(found - fresh.sigma) <= updated.rounding < 1e-10 * updated.abs_mean


def test_rank6_starts_afresh_at_singular_members():
    model, links, expected = weight_case("6x2-singular-member")
    sums = summed(make_engine(model, "rank6"), links, Extras.NONE)
    assert sums.repairs > 0
    found = sums.sigma * math.exp(sums.log_scale)
    assert found == pytest.approx(complex(*expected["sigma"]), rel=1e-11)


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "4x2", "mu": 50.0, "subset": "tslice"},
        {"lattice": "2x2", "mu": -50.0, "mass": 0.1, "flavours": 64},
        {"lattice": "2x2", "mass": 1e6, "flavours": 64},
        {"lattice": "2x2", "mass": 1e-300, "beta": 1e4},
        {"lattice": "2x2", "mu": 0.3, "beta": -1e4},
    ],
    ids=label,
)
def test_weights_past_the_range_of_a_double_stay_within_their_rounding(case):
    model, links = field(**case)
    exact = high_precision.sigma(model, links)
    for name in ENGINES:
        sums = summed(make_engine(model, name), links, Extras.ALL)
        assert abs(sums.log_scale) > 750
        assert np.isfinite(sums).all()
        assert error_in_sums(sums, exact) <= sums.rounding < 1e-9 * sums.abs_mean


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "64x2", "mu": 0.35, "subset": "none"},
        {"lattice": "32x2", "mu": 0.35, "mass": 0.015, "subset": "none"},  # M at its limit
        pytest.param({"lattice": "64x2", "mu": 0.35, "subset": "tslice"}, marks=pytest.mark.slow),
        pytest.param(
            {"lattice": "256x2", "mu": 0.2, "mass": 0.1, "subset": "none"}, marks=pytest.mark.slow
        ),
    ],
    ids=label,
)
def test_rounding_does_not_grow_exponentially_with_nt(case):
    model, links = field(**case)
    exact = high_precision.sigma(model, links)
    for name in ENGINES:
        sums = summed(make_engine(model, name), links, Extras.NONE)
        assert error_in_sums(sums, exact) <= sums.rounding < 1e-9 * sums.abs_mean


@pytest.mark.parametrize("name", ENGINES)
def test_an_item_does_not_depend_on_those_before_it(name):
    model, links = field("6x2", mu=0.3, mass=0.1, beta=1.0)
    engine = make_engine(model, name)
    assert engine.items(engine.model.subset) >= 3
    engine.load(links, engine.model.subset, Extras.ALL)
    together = engine.sum_items(0, 3)
    for item in (2, 0, 1):
        np.testing.assert_array_equal(engine.sum_items(item, item + 1)[0], together[item])


def test_the_kernel_refuses_what_would_leave_its_arrays():
    model, links = field("2x2")
    engine = make_engine(model, "lu")
    with pytest.raises(ValueError, match="do not fit"):
        engine.load(links[:1], model.subset, Extras.NONE)
    with pytest.raises(RuntimeError, match="no links"):
        engine.sum_items(0, 1)
    with pytest.raises(ValueError, match="does not fit"):
        engine.load(
            links,
            RotatedSubset("drawn:3", model.lattice, ((8,),), budget=3, rotations=((0, 1),)),
            False,
        )
    engine.load(links, model.subset, Extras.NONE)
    with pytest.raises(IndexError):
        engine.sum_items(0, engine.items(engine.model.subset) + 1)
