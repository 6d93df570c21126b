"""The strip engine against routes that share none of its arithmetic."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.strip import StripEngine, tables
from hpcsubset.engines.sums import Extras
from hpcsubset.errors import InputError
from hpcsubset.physics.gauge import wilson_action
from hpcsubset.physics.su3 import CENTRE, hot_links

from support import brute_force
from support.fields import field, label, summed
from support.reference import WEIGHTS, weight_case

OBSERVABLES = ("dsigma_dmu", "dsigma_dm", "plaquette", "polyakov", "anti_polyakov")
KINDS = [{}, {"mass": 0.2}, {"beta": 4.0}, {"mass": 0.2, "beta": 4.0}]


def means(engine, links):
    sums = summed(engine, links, Extras.ALL)
    unit = math.exp(sums.log_scale)
    return {name: getattr(sums, name) * unit for name in ("sigma", *OBSERVABLES)}


def assert_close(found, expected, scale):
    for name, value in found.items():
        assert abs(value - expected[name]) < 1e-12 * scale, name


@pytest.mark.parametrize("boundary", ["antiperiodic", "periodic"])
@pytest.mark.parametrize("physics", [*KINDS, {"mass": -0.7, "beta": -2.0}], ids=label)
def test_every_mean_is_that_of_the_members(physics, boundary):
    model, links = field("2x2", mu=0.3 + 0.2j, boundary=boundary, **physics)
    expected = brute_force.means(model, links)
    assert_close(means(StripEngine(model), links), expected, expected["abs_mean"])


@pytest.mark.parametrize("start", ["hot", "cold"])
@pytest.mark.parametrize("physics", KINDS, ids=label)
def test_it_agrees_with_the_tree(physics, start):
    model, links = field("8x2", start, mu=0.35, **physics)
    tree = make_engine(model, "tree")
    sums = summed(tree, links, Extras.NONE)
    found, expected = means(StripEngine(model), links), means(tree, links)
    for name in ("dsigma_dmu", "dsigma_dm"):  # these are extensive
        found[name] /= model.lattice.volume
        expected[name] /= model.lattice.volume
    assert_close(found, expected, 100 * sums.abs_mean * math.exp(sums.log_scale))


def test_links_that_are_not_quite_unitary_count_as_stored():
    model, links = field("4x2", mu=0.3, mass=0.1, beta=2.0)
    links = links.astype(np.complex64).astype(np.complex128)
    expected = brute_force.means(model, links)
    assert_close(means(StripEngine(model), links), expected, expected["abs_mean"])


@pytest.mark.parametrize("isa", instruction_sets.available())
@pytest.mark.parametrize("name", [n for n, case in WEIGHTS.items() if case["route"] == "strip"])
def test_each_canonical_weight_of_a_long_strip_is_right_in_itself(name, isa):
    model, links, expected = weight_case(name)
    engine = StripEngine(model, isa)
    for quarks, log_scale, value, bound in zip(*engine.canonical(links), strict=True):
        known = complex(*expected["canonical"][str(quarks // 3)])
        assert value * math.exp(log_scale) == pytest.approx(known, rel=1e-10)
        assert bound < 1e-9 * abs(value)
    sums = summed(engine, links, Extras.NONE)
    unit = math.exp(sums.log_scale)
    assert sums.sigma * unit == pytest.approx(complex(*expected["sigma"]), rel=1e-10)


def test_gauge_centre_and_translation_leave_a_long_strip_alone():
    model, links = field("32x2", mu=0.3, beta=2.0)
    rng = np.random.default_rng(2)
    moved = tables.transformed(np.roll(links, 5, axis=0), hot_links(model.lattice, rng)[:, :, 0])
    moved[:, :, 0] *= rng.choice(CENTRE, (32, 2, 1, 1))
    expected = means(StripEngine(model), links)
    assert_close(means(StripEngine(model), moved), expected, 1000 * abs(expected["sigma"]))


def test_a_heavy_quark_on_a_long_strip_does_not_overflow():
    model, links = field("256x2", mass=1e6)
    sums = summed(StripEngine(model), links, Extras.NONE)
    log_sigma = sums.log_scale + math.log(sums.sigma.real)
    assert log_sigma == pytest.approx(3 * 512 * math.log(2e6), abs=1e-8)
    assert sums.rounding < 1e-8 * abs(sums.sigma)


@pytest.mark.parametrize("mu", [50.0, -50.0])
def test_a_saturated_strip_does_not_overflow(mu):
    model, links = field("256x2", mu=mu)
    sums = summed(StripEngine(model), links, Extras.ALL)
    assert sums.log_scale + math.log(sums.sigma.real) == pytest.approx(3 * 512 * 50, abs=1e-8)
    assert sums.dsigma_dmu / sums.sigma == pytest.approx(math.copysign(3 * 512, mu))
    assert np.isfinite([getattr(sums, name) for name in OBSERVABLES]).all()


def test_a_stiff_gauge_action_does_not_underflow():
    model, links = field("64x2", beta=1e4)
    weights = StripEngine(model).canonical(links)
    # The outermost weight is the mean of exp(-S), a product over the slices.
    log_expected = 0
    for t in range(64):
        changes = []
        for z in CENTRE:
            member = links.copy()
            member[t, 0, 0] *= z
            changes.append(wilson_action(links, 1e4) - wilson_action(member, 1e4))
        log_expected += np.logaddexp.reduce(changes) - math.log(3)
    log_expected -= wilson_action(links, 1e4)
    found = weights.log_scales[-1] + math.log(weights.values[-1].real)
    assert found == pytest.approx(log_expected, abs=1e-6)


def test_an_item_does_not_depend_on_the_others():
    model, links = field("4x2", mu=0.3, mass=0.1)
    engine = StripEngine(model)
    engine.load(links, engine.model.subset, Extras.ALL)
    links[...] = 0  # the engine has its own copy
    backwards = [
        engine.sum_items(n, n + 1)[0] for n in reversed(range(engine.items(engine.model.subset)))
    ]
    np.testing.assert_array_equal(
        engine.sum_items(0, engine.items(engine.model.subset)), backwards[::-1]
    )
    assert np.nanmax(np.abs(backwards[-1][5:])) > 0


@pytest.mark.parametrize(
    ("lattice", "physics", "cause"),
    [
        ("4x4", {}, "Nt x 2"),
        ("4", {}, "Nt x 2"),
        ("4x2x2", {}, "Nt x 2"),
        ("4x2", {"flavours": 2}, "one flavour"),
        ("4x2", {"subset": "tslice"}, "full subset"),
        ("4x2", {"subset": "spacetime"}, "full subset"),
        ("8192x2", {}, "Nt = 4096"),
    ],
)
def test_it_refuses_what_it_cannot_sum(lattice, physics, cause):
    with pytest.raises(InputError, match=cause):
        StripEngine(field(lattice, "cold", **physics)[0])


def test_naming_every_slice_is_the_full_subset():
    model, links = field("2x2", mu=0.3, subset="slices:0,1")
    expected = brute_force.means(replace(model, subset="full"), links)
    assert_close(means(StripEngine(model), links), expected, expected["abs_mean"])
