"""The strip's sweep and its passage move: exact identities first, then seeded chains."""

import math

import numpy as np
import pytest

from hpcsubset.analysis.estimates import estimate
from hpcsubset.analysis.point import analyze_point
from hpcsubset.engines.strip import StripEngine, sectors, tables
from hpcsubset.engines.strip.forms import QuadraticForms
from hpcsubset.engines.strip.traces import traces
from hpcsubset.exact.solver import solve
from hpcsubset.physics.su3 import checked_links, hot_links
from hpcsubset.sampling.chain import sample
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import keep_going
from hpcsubset.sampling.proposals.strip_passage import Passage
from hpcsubset.sampling.proposals.strip_sweep import StripSweep
from hpcsubset.sampling.proposals.strip_updates import SliceUpdates

from support.chains import measured, model_of, new_chain
from support.fields import field, label
from support.histories import sampled
from support.reference import load

EXACT = {(case["lattice"], case["mass"]): case for case in load("exact")}
KINDS = [{}, {"mass": 0.2}, {"beta": 4.0}, {"mass": 0.2, "beta": 4.0}]
slow = pytest.mark.slow


def gauge_fixed(links):
    return tables.transformed(links, tables.temporal_gauge(links))


def log_trace(model, bundle, links):
    trace = traces(model, StripEngine(model).isa, bundle, tables.gauge_fixed(model, links))
    return trace.log_scales.item() + math.log(abs(trace.values.item()))


def assert_agrees(found, value, error=0.0, *, within):
    assert found.error < within, f"{found} is too rough to prove anything"
    assert abs(found.value - value) < 4 * math.hypot(found.error, error), f"{found} is not {value}"


@pytest.mark.parametrize("physics", KINDS, ids=label)
def test_fading_without_updates_costs_the_ratio_of_the_two_weights(physics):
    model, links = field("4x2", **physics)
    kind = bool(model.mass), bool(model.beta)
    true, mean = sectors.weight_bundle(*kind, (0,)), sectors.mean_bundle(*kind)
    fixed = tables.gauge_fixed(model, links)
    updates = SliceUpdates(fixed, model.beta, 1.0, np.random.default_rng(1))
    forms = QuadraticForms(StripEngine(model).isa, true, np.zeros(1), np.ones(1)).walk(
        fixed, true, mean
    )
    work = sum(updates.spatial(t, next(forms), np.array([0.0, 1.0])).log_work for t in range(4))
    assert work == pytest.approx(log_trace(model, true, links) - log_trace(model, mean, links))


@pytest.mark.parametrize("mass", [0.0, 0.3])
def test_the_mean_hop_integrates_the_spatial_links_out(mass):
    model = model_of("4x2", mass=mass)
    rng = np.random.default_rng(1)
    bundle = sectors.mean_bundle(bool(mass), coupled=False)
    fields = [hot_links(model.lattice, rng) for _ in range(60)]
    found = estimate([[math.exp(log_trace(model, bundle, links)) for links in fields]])
    exact = math.exp(solve(model).at(0.0).canonical[0].log_z)
    assert_agrees(found, exact, within=0.03 * exact)


@pytest.mark.parametrize("lattice", ["2x2", "4x2"])
def test_the_forms_follow_the_updates(lattice):
    """After all earlier links have changed, each form still gives the whole weight."""
    model, links = field(lattice, mass=0.2, beta=3.0)
    nt, engine = model.lattice.nt, StripEngine(model)
    fixed = tables.gauge_fixed(model, links)
    updates = SliceUpdates(fixed, model.beta, 0.5, np.random.default_rng(1))
    for t, form in enumerate(
        QuadraticForms(engine.isa, engine.bundle, np.zeros(3), np.ones(3)).walk(fixed)
    ):
        if t < nt:
            assert updates.spatial(t, form, np.ones(20)).accepted
            continue
        site = t - nt
        assert updates.temporal(site, form, np.ones(20)).accepted
        fresh = tables.as_stored(model, fixed.links)
        minors = tables.minors(fixed.links[-1, site, 0])
        gauge = fresh.tables[-1, tables.GAUGE + np.arange(3) * (1 - 2 * site) % 3]
        local = np.einsum("k,kij,i,j", gauge, form.terms, minors, minors.conj()).real
        weights = engine.canonical(fixed.links)
        whole = (weights.values * np.exp(weights.log_scales))[2:].sum().real
        assert local * math.exp(form.log_scale + fresh.log_scale) == pytest.approx(whole, rel=1e-10)


@pytest.mark.parametrize("start", ["hot", "cold"])
def test_a_move_changes_every_link_and_stays_in_su3(start):
    model, links = field("16x2", start, mu=0.3)
    moved = links.copy()
    share = StripSweep(StripEngine(model), ChainOptions()).move(moved, np.random.default_rng(1))
    assert 0 < share <= 1
    assert np.abs(checked_links(moved) - links).max(axis=(-1, -2)).min() > 0.01


def test_the_warm_up_leaves_a_weight_of_zero():
    # Free massless quarks with periodic time have a zero mode, and a stiff action hides the others.
    chain = new_chain("2x2", "strip", start="cold", boundary="periodic", beta=1e3, warmup=8)
    assert (sample(chain, 3)["rounding"] < 1e-3).all()


def test_a_restored_chain_goes_on_bit_for_bit():
    settings = {"mu": 0.31, "warmup": 3, "observables": ()}
    chain, other = (new_chain("16x2", seed=seed, **settings) for seed in (1, 2))
    for _ in range(2):
        chain.step()
        other.step()
    other.restore(chain.state())
    np.testing.assert_equal(sample(other, 3), sample(chain, 3))
    np.testing.assert_array_equal(other.links, chain.links)


def test_passages_are_tried_rarely_far_from_the_onset():
    for mu, rate in ((0.31, 1.0), (0.6, 0.25)):
        model, links = field("16x2", mu=mu)
        sweep, rng = StripSweep(StripEngine(model), ChainOptions()), np.random.default_rng(1)
        for _ in range(8):
            sweep.tune(sweep.move(links, rng))
        assert sweep.tuning[1] == 1 if rate == 1 else sweep.tuning[1] <= rate


@pytest.mark.parametrize(
    ("lattice", "mass", "steps", "within"),
    [
        ("2x2", 0.0, 300, 0.04),
        pytest.param("2x2", 0.1, 1000, 0.03, marks=slow),
        pytest.param("12x2", 0.0, 1600, 0.04, marks=slow),
        pytest.param("32x2", 0.0, 500, 0.05, marks=slow),
        pytest.param("64x2", 0.0, 400, 0.03, marks=slow),
    ],
)
def test_a_chain_gives_the_exact_result(lattice, mass, steps, within):
    case = EXACT[lattice, mass]
    history = sample(new_chain(lattice, "strip", mu=case["mu"], mass=mass, warmup=10), steps)
    assert_agrees(measured(history, "density"), case["density"], within=within)
    if mass:
        assert_agrees(measured(history, "condensate"), case["condensate"], within=within)
    if lattice == "2x2":  # <Z / Re sigma> is the volume of the Haar measure
        volume = estimate([np.exp(case["log_z"] - history["log_weight"])])
        assert_agrees(volume, 1, within=2 * within)


@slow
@pytest.mark.parametrize("lattice", ["32x2", "64x2"])
def test_a_massive_chain_gives_the_exact_result_or_a_warning(lattice):
    case = EXACT[lattice, 0.1]
    analysis = analyze_point(sampled(model_of(lattice, mu=case["mu"], mass=0.1), 50, warmup=5))
    if not any("passages" in warning for warning in analysis.warnings):
        for name in ("density", "condensate"):
            assert_agrees(analysis.observables[name], case[name], within=0.2)


@slow
def test_a_chain_with_a_gauge_action_gives_the_haar_integrals():
    (case,) = (case for case in load("haar") if case["beta"])
    physics = {name: case[name] for name in ("mu", "mass", "beta")}
    history = sample(new_chain("2x2", "strip", warmup=20, **physics), 400)
    for name in ("density", "condensate", "plaquette", "polyakov", "anti_polyakov"):
        assert_agrees(measured(history, name), **case[name], within=0.05)


@slow
def test_a_chain_with_negative_weights_agrees_with_one_over_members():
    physics = {"mu": 0.3, "beta": 5.0, "boundary": "periodic", "warmup": 100}
    strip = sample(new_chain("4x2", "strip", **physics), 800)
    tree = sample(new_chain("4x2", "tree", **physics), 5000)
    assert (strip["sign"] < 0).any()
    for name in ("sign", "plaquette", "density", "polyakov"):
        known = measured(tree, name)
        assert_agrees(measured(strip, name), known.value, known.error, within=0.15)


@pytest.mark.parametrize(
    ("physics", "attempts"),
    [
        ({"mu": 0.4}, 100),
        pytest.param({"mu": 0.4}, 1500, marks=slow),
        pytest.param({"mu": 0.4, "beta": 3.0}, 500, marks=slow),
        pytest.param({"mu": 0.45, "mass": 0.2}, 500, marks=slow),
    ],
    ids=label,
)
def test_a_passage_is_reversible(physics, attempts):
    """In equilibrium, moves with a Metropolis ratio above 1 are as frequent as their reverses."""
    model, links = field("4x2", **physics)
    engine, rng = StripEngine(model), np.random.default_rng(1)
    sweep, passage = StripSweep(engine, ChainOptions()), Passage(engine, keep_going)
    for _ in range(10):
        sweep.tune(sweep.move(links, rng))
    flows = []
    for _ in range(attempts):
        sweep.move(links, rng)
        log_ratio = passage.attempt(gauge_fixed(links), sweep.tuning[0], rng)
        flows.append(-1 if log_ratio > 0 else math.exp(log_ratio))
    assert np.mean(np.abs(flows)) > 0.15
    assert_agrees(estimate([flows]), 0, within=1 / math.sqrt(attempts))


@slow
def test_a_very_long_strip_passes_back_and_forth_at_the_onset():
    model = model_of("256x2")
    onset = solve(model).at(0.0).canonical[0].log_z / (6 * 256)
    analysis = analyze_point(sampled(model_of("256x2", mu=onset), 60, warmup=3))
    assert analysis.passages >= 20
    assert_agrees(analysis.observables["density"], 1.5, within=0.3)
