from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from hpcsubset.engines import instruction_sets
from hpcsubset.kernels.link_updates import scramble
from hpcsubset.physics import su3
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import polyakov_loops, wilson_action
from hpcsubset.sampling.proposals.phase_quenched import link_updater

from support.chains import model_of

MODELS = [
    model_of("2", mu=0.3),
    model_of("6", mu=0.2, mass=0.1, beta=2),
    model_of("2x2", mu=0.3, boundary="periodic"),
    model_of("4x2", mu=-0.4, mass=-0.2, beta=3, flavours=2),
    model_of("4x6", mu=0.3, beta=-2, flavours=3),
    model_of("2x4x2", mu=0.3, mass=0.05, beta=5),
    model_of("2x2x2x4", mu=0.1, beta=5.7),
    model_of("32x2", mu=0.3, mass=0.1),
    model_of("4x2", mu=50, mass=1e-9),
    model_of("4x2", mass=1e6, beta=1),
]
SINGULAR = model_of("4x4", boundary="periodic")  # on cold links, with twelve zero modes


def log_weight(model, links):
    log_det = np.linalg.slogdet(dirac_matrix(model, links)).logabsdet
    return model.flavours * log_det - wilson_action(links, model.beta)


def updater_of(model, **how):
    return link_updater(model, instruction_sets.choose(), **how)


@pytest.mark.parametrize("isa", instruction_sets.available())
@pytest.mark.parametrize("model", MODELS, ids=lambda model: f"{model.lattice}-m{model.mass}")
def test_the_accepted_ratios_multiply_to_the_change_of_the_weight(model, isa):
    rng = np.random.default_rng(1)
    links = su3.hot_links(model.lattice, rng)
    before = log_weight(model, links)
    updater = link_updater(model, isa)
    acceptance = updater.update(links, rng, 300, 4, 0.4)
    assert acceptance > 0.1
    assert updater.log_change == pytest.approx(log_weight(model, links) - before, abs=1e-8)
    assert updater.drift < 1e-9
    assert updater.inversions <= 2 + 300 // (links.size // 9)  # the first, and one a sweep
    assert np.abs(links @ su3.dagger(links) - np.eye(3)).max() < 1e-14
    assert np.abs(np.linalg.det(links) - 1).max() < 1e-14


def test_an_inverse_that_has_drifted_is_refreshed():
    """Leaving a nearly singular field cancels large entries of the inverse, and their digits."""
    rng = np.random.default_rng(1)
    updater = updater_of(SINGULAR)
    links = su3.cold_links(SINGULAR.lattice)
    scramble(links, rng, 32, 1e-5)
    before = log_weight(SINGULAR, links)
    updater.update(links, rng, 64, 4, 1.0)
    assert updater.inversions > 1
    assert 1e-13 < updater.drift < 1e-9
    updater.update(links, rng, 64, 4, 1.0)
    assert updater.inversions == 1
    assert 0 < updater.drift < 1e-11
    assert log_weight(SINGULAR, links) > before + 100


@pytest.mark.parametrize("step", [0.05, 1.0])
def test_updates_leave_a_field_whose_weight_is_zero(step):
    links = su3.cold_links(SINGULAR.lattice)
    assert np.linalg.matrix_rank(dirac_matrix(SINGULAR, links)) == 36
    updater_of(SINGULAR).update(links, np.random.default_rng(1), 64, 4, step)
    assert np.linalg.cond(dirac_matrix(SINGULAR, links)) < 1e4


def test_every_order_of_visits_is_as_likely_as_any_other_and_so_as_its_reverse():
    model = model_of("4", mass=1e6)  # so heavy that every step is accepted
    updater, cold = updater_of(model), su3.cold_links(model.lattice).reshape(-1, 3, 3)

    def changed(seed, visits):
        links = cold.copy()
        updater.update(links, np.random.default_rng(seed), visits, 1, 1.0)
        return tuple((links != cold).any(axis=(1, 2)))

    orders = Counter(tuple(changed(seed, visits) for visits in (1, 2, 3)) for seed in range(720))
    assert len(orders) == 24
    assert chisquare(list(orders.values())).pvalue > 1e-4


def random_steps(step, repeats=1, count=40_000):
    matrices = np.tile(np.eye(3, dtype=complex), (count, 1, 1))
    rng = np.random.default_rng(1)
    for _ in range(repeats):
        scramble(matrices, rng, count, step)
    return matrices


def assert_mean(samples, expected):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4 * error + 1e-12).all()


@pytest.mark.parametrize("step", [0.4, 1.0])
def test_a_step_is_as_likely_as_its_inverse(step):
    steps = random_steps(step)
    for power in (1, 2, 4):
        assert_mean(steps.real**power - su3.dagger(steps).real ** power, 0)
        assert_mean(steps.imag**power - su3.dagger(steps).imag ** power, 0)


def test_steps_spread_into_the_haar_measure():
    traces = np.trace(random_steps(1.0, repeats=3), axis1=1, axis2=2)
    assert_mean(traces, 0)
    assert_mean(np.abs(traces) ** 2, 1)
    assert_mean(traces**3, 1)
    assert_mean(np.abs(traces) ** 4, 2)


def test_scramble_moves_as_many_links_as_asked():
    links = np.tile(np.eye(3, dtype=complex), (8, 1, 1))
    scramble(links, np.random.default_rng(1), 5, 0.5)
    assert (links != np.eye(3)).any(axis=(1, 2)).sum() == 5


def test_small_steps_still_visit_all_centre_sectors():
    model = model_of("2x2x2", mass=1e3, beta=30)
    updater, links, rng = updater_of(model), su3.cold_links(model.lattice), np.random.default_rng(1)
    sectors = []
    for _ in range(60):
        updater.update(links, rng, 25, 2, 0.01)
        sectors.append(round(1.5 * np.angle(polyakov_loops(links).mean()) / np.pi))
    assert set(sectors) == {-1, 0, 1}


def test_a_poll_can_abandon_a_long_update():
    def stop():
        raise InterruptedError

    model = model_of("2x2")
    links = su3.cold_links(model.lattice)
    with pytest.raises(InterruptedError):
        updater_of(model, poll=stop).update(links, np.random.default_rng(1), 10**6, 1, 1.0)


def test_links_of_another_lattice_are_refused():
    links = su3.cold_links(model_of("4x2").lattice)
    with pytest.raises(ValueError, match="expected 8 links"):
        updater_of(model_of("2x2")).update(links, np.random.default_rng(1), 1, 1, 1.0)
