import math
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.canonical.weights import canonical_bytes, canonical_weights
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.errors import InputError
from hpcsubset.physics.gauge import polyakov_loops
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

from support import high_precision
from support.fields import field, label, summed
from support.reference import WEIGHTS, weight_case


def canonical(model, links, engine="auto", thorough=True):
    return canonical_weights(make_engine(model, engine), links, model.subset, sum_alone, thorough)


def unscaled(weights):
    return weights.values * np.exp(weights.log_scales)


def assert_bounds_hold(weights, exact):
    assert weights.quark_numbers.tolist() == list(exact)
    for quarks, log_scale, value, bound in zip(*(each.tolist() for each in weights), strict=True):
        assert abs(exact[quarks] * high_precision.context.exp(-log_scale) - value) <= bound


@pytest.mark.parametrize(
    "name", [name for name in WEIGHTS if "canonical" in WEIGHTS[name]["expect"]]
)
def test_the_reference_weights_come_back(name):
    model, links, expect = weight_case(name)
    expected = np.array([complex(*value) for value in expect["canonical"].values()])
    weights = canonical(model, links)
    assert weights.quark_numbers.tolist() == [3 * int(b) for b in expect["canonical"]]
    by_strip = WEIGHTS[name]["route"] == "strip"
    tolerance = 1e-7 * np.abs(expected) if by_strip else 1e-9 * np.abs(expected).max()
    assert (np.abs(unscaled(weights) - expected) <= tolerance).all()
    assert (weights.bounds < 1e-7 * np.abs(weights.values)).all()


@pytest.mark.parametrize("subset", ["full", "collective"])
def test_one_dimension_has_its_closed_form(subset):
    model, links = field("8", mass=0.7, subset=subset)
    a = 2 * math.cosh(8 * math.asinh(0.7))
    middle = a**3 - 3 * a + a * abs(3 * polyakov_loops(links)[0]) ** 2
    assert unscaled(canonical(model, links)) == pytest.approx([1, middle, 1], rel=1e-11)


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2x2", "subset": "tslice", "mass": 25.0, "beta": 2.0, "mu": -0.4},
        {"lattice": "2x2", "subset": "tslice", "mu": 0.2 + 0.3j, "flavours": 2},
        {"lattice": "2x2", "subset": "none", "beta": 2.0, "flavours": 2, "boundary": "periodic"},
        {"lattice": "4x2", "subset": "none", "mass": 25.0, "mu": 3.0},
        {"lattice": "2x4", "subset": "none", "start": "cold", "boundary": "periodic"},
        {"lattice": "4x2", "subset": "none", "start": "cold", "boundary": "periodic"},
        {"lattice": "8", "subset": "none", "mass": 0.2, "boundary": "periodic"},  # 3 Vs is odd
        {"lattice": "16", "subset": "none", "mu": -50.0},
        {"lattice": "8x2", "subset": "collective", "mu": -0.3},
        pytest.param({"lattice": "2x2x2", "subset": "none", "mass": 0.1}, marks=pytest.mark.slow),
        pytest.param({"lattice": "64x2", "subset": "collective"}, marks=pytest.mark.slow),
        pytest.param({"lattice": "16x2", "subset": "tslice"}, marks=pytest.mark.slow),
    ],
    ids=label,
)
def test_bounds_are_honest_and_tight(case):
    model, links = field(**case)
    exact = high_precision.canonical(model, links)
    for engine in ["lu", "rank6", "tree"] if model.subset.name == "tslice" else ["lu"]:
        weights = canonical(model, links, engine)
        assert_bounds_hold(weights, exact)
        assert (weights.bounds < 1e-7 * np.abs(weights.values)).all()
        assert_bounds_hold(canonical(model, links, engine, thorough=False), exact)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"lattice": "4x4x4x4", "mass": 0.1}, marks=pytest.mark.slow),
        {"lattice": "8x8x4"},
        {"lattice": "64x4", "mass": 3.0},
    ],
    ids=label,
)
def test_bounds_hold_for_free_quarks_on_large_lattices(case):
    """Each colour and momentum gives z + 2 cosh(Nt E) + 1/z, with sinh^2 E = m^2 + sum sin^2 p."""
    model, links = field(start="cold", subset="none", **case)
    mp, (nt, *extents) = high_precision.context, model.lattice.extents
    product = np.array([mp.one])
    for momentum in np.ndindex(*extents):
        sines = [mp.sinpi(mp.mpf(2 * k) / n) for k, n in zip(momentum, extents, strict=True)]
        middle = 2 * mp.cosh(nt * mp.asinh(mp.norm([model.mass, *sines])))
        for _ in range(3):
            product = np.convolve(product, [1, middle, 1])
    weights = canonical(model, links)
    assert_bounds_hold(weights, dict(enumerate(product, -(len(product) // 2))))


def test_the_spectrum_takes_links_of_single_precision_as_they_are():
    model, links = field("4x2", subset="none", mass=0.1)
    links = links.astype(np.complex64).astype(np.complex128)
    assert_bounds_hold(canonical(model, links), high_precision.canonical(model, links))


def test_a_weight_that_vanishes_is_not_reported_as_noise():
    """With the cube roots of unity as the Polyakov loop's eigenvalues, det D = z^3 + 2 + z^-3."""
    model, links = field("4", "cold", subset="none")
    links[0, 0] = np.diag(np.exp(2j * np.pi * np.arange(3) / 3))
    weights = canonical(model, links)
    assert unscaled(weights) == pytest.approx([1, 0, 0, 2, 0, 0, 1], rel=1e-12, abs=0)
    assert (weights.bounds > 0).all()


def test_weights_that_one_circle_hides_are_zero_under_their_bounds():
    model, links = field("8x2", subset="tslice", mass=25.0)
    cheap, thorough = (canonical(model, links, thorough=each) for each in (False, True))
    assert (cheap.values != 0).tolist() == [False, False, True, False, False]
    assert thorough.values.all()
    assert (np.abs(unscaled(thorough)) < cheap.bounds * np.exp(cheap.log_scales))[[0, 1]].all()


@pytest.mark.parametrize("subset", ["none", "collective", "tslice"])
@pytest.mark.parametrize("mu", [-0.6, 0.0, 0.45])
def test_the_cheap_weights_add_up_to_sigma_at_and_near_their_mu(subset, mu):
    model, links = field("6x4", subset=subset, mu=mu, mass=0.1, beta=1.0)
    weights = canonical(model, links, thorough=False)
    for near in (mu, mu + 0.05):
        sums = summed(make_engine(replace(model, mu=near)), links, Extras.NONE)
        units = np.exp(weights.log_scales + weights.quark_numbers * near * 6 - sums.log_scale)
        gap = abs(weights.values @ units - sums.sigma)
        assert gap <= weights.bounds @ units + sums.rounding < 1e-6 * sums.abs_mean


def test_every_weight_of_a_4d_lattice_is_resolved_over_hundreds_of_decades():
    model, links = field("4x4x4x4", subset="collective", mass=0.1)
    weights = canonical(model, links)
    logs = weights.log_scales + np.log(weights.values)
    assert (weights.bounds < 1e-6 * np.abs(weights.values)).all()
    assert logs.real.max() > 200 * math.log(10)
    assert logs[[0, -1]] == pytest.approx([0, 0], abs=1e-9)
    for mu in (0.2, 0.9):
        sums = summed(make_engine(replace(model, mu=mu)), links, Extras.NONE)
        total = np.exp(logs + weights.quark_numbers * mu * 4 - sums.log_scale).sum()
        assert abs(total - sums.sigma) < 1e-9 * sums.abs_mean


def test_a_spectrum_out_of_reach_is_refused_at_once():
    with pytest.raises(InputError, match="matrix of 24576 rows, past the limit"):
        canonical_bytes(Model(Lattice((2, 16, 16, 16)), subset="collective"))
