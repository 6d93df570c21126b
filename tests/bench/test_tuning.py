"""Each gain of the four-dimensional step, in counts and variances. `bench` has the times."""

import numpy as np
import pytest

from hpcsubset.bench.tuning import CASES, tuned_step
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.dense import places
from hpcsubset.engines.instruction_sets import choose
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import hot_links
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.pilot import choose_subset
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.phase_quenched import link_updater
from hpcsubset.storage.runs.description import Request

from support.chains import model_of

POINT = {"mass": 0.05, "beta": 4.6, "mu": 0.4}


def fields(model, count, updates):
    """Of a phase-quenched chain, each with a draw of the subset."""
    rng, updater = np.random.default_rng(1), link_updater(model, choose(None))
    links = hot_links(model.lattice, rng)
    for _ in range(count):
        updater.update(links, rng, updates, 3, 1.0)
        yield links, model.subset.draw(links, model.beta, rng)


@pytest.mark.parametrize(("extents", "gain"), [((4, 4, 4, 4), 1.45), ((4, 6, 6, 6), 2)])
def test_shells_need_far_fewer_products_than_the_folded_order(extents, gain):
    lattice = Lattice(extents)
    around = np.concatenate([lattice.forward, lattice.backward], axis=1)

    def products(route):
        order = places(lattice, route) // 2
        odd = np.flatnonzero(lattice.parity)[order[lattice.parity == 1].argsort()]
        reach = np.maximum.accumulate(order[around[around[odd]]].max(axis=(1, 2)))
        return np.sum((reach + 1 - np.arange(len(odd))) ** 2)

    assert products("folded") > gain * products("auto")


def test_a_sweep_takes_one_inverse_and_its_hits_move_a_link_as_far_as_six_do():
    model, rng = model_of("4x4x4x4", subset="none", **POINT), np.random.default_rng(1)
    options, updater = resolved(Request(model)).options, link_updater(model, choose(None))
    links, travels = hot_links(model.lattice, rng), {}
    for hits in [6] * 6 + [options.hits, 6] * 4:
        updater.update(links, rng, 1024, hits, 1.0)
        travels.setdefault(hits, []).append(updater.travel)
        assert updater.inversions == 1
    assert options.hits <= 3
    assert np.mean(travels[options.hits]) > 0.95 * np.mean(travels[6][-4:])


@pytest.mark.slow
def test_for_the_sign_auto_takes_a_subset_that_cuts_its_variance_a_thousand_times():
    options = ChainOptions("phase-quenched", observables=("plaquette",))
    point = choose_subset(
        Request(model_of("4x4x4x4", subset="auto", **POINT), options=options), "auto"
    )
    engine, ratios = make_engine(point.model), []
    for links, subset in fields(point.model, 50, 1024):
        sums = sum_alone(engine, links, subset, Extras.NONE)
        ratios.append(sums.sigma.real / sums.abs_mean)
    assert np.var(ratios[10:]) < 0.5 / 1000
    assert 0 < point.options.updates <= 1024


@pytest.mark.slow
def test_the_order_of_the_sites_cuts_the_variance_of_the_sign():
    model = model_of("4x4x4x4", subset="reflected:4096", **POINT)
    engine, squares = make_engine(model), []
    for links, plain in fields(model, 2020, 256):
        both = (sum_alone(engine, links, x, Extras.NONE) for x in (plain, plain.ordered(links)))
        squares.append([abs(sums.sigma / sums.abs_mean) ** 2 for sums in both])
    before, after = np.mean(squares[20:], axis=0)
    print(f"gain: {before / after:.2f}")
    assert before > 1.15 * after


def test_the_benchmark_times_both_chains():
    found = tuned_step(CASES[-1], "auto", 0.2, "2x2x2x2")
    assert found.effort == pytest.approx(found.step_seconds)
    assert 0.2 < found.gain < 5
