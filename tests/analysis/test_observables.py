"""The table of observables, on real chains against the exact solver and against each other."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.analysis.observables import acceptance, observables
from hpcsubset.analysis.point import analyze_point
from hpcsubset.engines.choice import make_engine
from hpcsubset.exact.solver import solve
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import ChainOptions

from support.chains import model_of
from support.histories import made_up, noise, sampled

BOTH = {"susceptibility": True, "number_susceptibility": True}
QUENCHED = {"ensemble": "phase-quenched"}
RW = math.pi / 3  # the first Roberge-Weiss point, in Nt Im mu


def estimates(point):
    return {name: each.estimate() for name, each in observables(point).items()}


def on_engine(name, model, steps, seed=1, **options):
    options = ChainOptions(**options)
    chain = Chain(make_engine(model, name), options, (seed,))
    return made_up(sample(chain, steps), model=model, ensemble=options.ensemble)


def pulls(point):
    exact, found = solve(point.model).at(point.model.mu), estimates(point)
    names = ("density", "imaginary_density", "condensate", *BOTH)
    return {
        name: (found[name].value - getattr(exact, name)) / found[name].error
        for name in names
        if name in found and found[name].error
    }


def slow(*row):
    return pytest.param(*row, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("engine", "physics", "options", "steps"),
    [
        ("tree", {"mu": 0.3}, QUENCHED, 1000),
        ("lu", {"mu": 0.0, "subset": "none"}, {}, 1000),
        ("lu", {"mu": 0.35j, "subset": "none"}, {}, 1000),
        ("rank6", {"mu": -0.7j, "subset": "tslice"}, QUENCHED, 1000),
        ("tree", {"mu": 0.3j, "subset": "drawn:9", "boundary": "periodic"}, {}, 1000),
        ("tree", {"mu": 0.4j, "subset": "reflected:2"}, QUENCHED, 500),
        ("lu", {"mu": 0.4j, "subset": "none"}, {"proposal": "plain"}, 4000),
        slow("strip", {"mu": 0.3}, {"warmup": 20}, 500),
        slow("strip", {"mu": 0.4j}, {"warmup": 20}, 1000),
        slow("strip", {"mu": 0.2j, "boundary": "periodic"}, {"warmup": 10}, 200),
        slow("lu", {"mu": 0.4j, "subset": "collective"}, {"proposal": "plain", **QUENCHED}, 9000),
        slow("rank6", {"mu": 0.4j, "subset": "spacetime"}, {}, 1000),
    ],
)
def test_derivatives_agree_with_the_exact_solver(engine, physics, options, steps):
    point = on_engine(engine, model_of("2x2", mass=0.2, **physics), steps, **options, **BOTH)
    found = pulls(point)
    assert found.keys() >= BOTH.keys()
    assert ("imaginary_density" in found) == bool(point.model.mu.imag)
    assert max(map(abs, found.values())) < 4, found
    assert estimates(point)["number_susceptibility"].error < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("physics", "options"),
    [
        ({"mu": 0.3, "subset": "tslice"}, QUENCHED),
        ({"mu": 0.2j, "subset": "none"}, {}),
        ({"mu": 0.25j, "subset": "drawn:9"}, QUENCHED),
    ],
)
def test_pulls_spread_as_they_should(physics, options):
    model = model_of("4x2", mass=0.3, **physics)
    runs = [
        pulls(sampled(model, 500, seed=seed, warmup=10, **options, **BOTH)) for seed in range(100)
    ]
    for name in runs[0]:
        values = np.array([run[name] for run in runs])
        assert abs(values.mean()) < 0.4, name
        assert 0.75 < values.std() < 1.28, name


@pytest.mark.parametrize(
    ("lattice", "physics"),
    [
        ("32", {"mass": 0.5, "mu": 0.4}),
        ("32", {"mass": 0.1, "mu": 0.9}),
        ("64", {"mass": 30.0, "mu": 0.4}),
        ("32", {"mass": 0.9, "mu": 0.02j}),
        ("4x2", {"mass": 0.0, "mu": 6.0}),
        ("2", {"mass": 1e6, "mu": 50.0}),
    ],
)
def test_where_nothing_fluctuates_the_error_covers_the_finite_difference(lattice, physics):
    point = sampled(model_of(lattice, subset="tslice", **physics), 50, warmup=2, **BOTH, **QUENCHED)
    exact, found = solve(point.model).at(point.model.mu), estimates(point)
    for name in BOTH:
        assert abs(found[name].value - getattr(exact, name)) < 3 * found[name].error, name
        assert 0 < found[name].systematic < 1e-5


def canonical_ratios(point):
    """Z_b / Z_0 for b = 1 and 2, from 20 blocks of steps."""
    history = point.chains[0].history
    zero, *others = (history[f"canonical_q{q}"].reshape(20, -1).sum(1) for q in (0, 3, 6))
    fugacities = np.exp(np.array([[3], [6]]) * point.model.mu.real * point.model.lattice.nt)
    return np.array([(each.sum() - each) / (zero.sum() - zero) for each in others]) / fugacities


def jackknife(samples):
    return samples.mean(), samples.std() * math.sqrt(len(samples) - 1)


@pytest.mark.parametrize("subset", ["none", "tslice"])
def test_canonical_columns_at_imaginary_mu_give_the_ratios_of_z(subset):
    """At this mu the term of one baryon is imaginary."""
    model = model_of("2x2", mu=0.25j * RW, mass=0.2, subset=subset)
    terms = solve(model).at(0).canonical
    for baryons, samples in enumerate(canonical_ratios(sampled(model, 600, canonical=True)), 1):
        value, error = jackknife(samples)
        expected = math.exp(terms[baryons].log_z - terms[0].log_z)
        assert abs(value - expected) < 4 * error < 0.6 * expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "subset", "steps"),
    [("lu", "none", 20_000), ("tree", "reflected:2", 10_000), ("strip", "full", 600)],
)
def test_with_a_gauge_action_imaginary_mu_follows_from_real_mu(engine, subset, steps):
    real = model_of("2x2", mu=0.15, beta=6, subset="tslice")
    ratios = canonical_ratios(sampled(real, 10_000, canonical=True, **QUENCHED))
    for theta in (0.8 * RW, 1.2 * RW):
        baryons = np.array([[1], [2]])
        z = 1 + 2 * np.sum(ratios * np.cos(3 * baryons * theta), 0)
        expected, spread = jackknife(
            np.sum(3 * baryons * ratios * np.sin(3 * baryons * theta), 0) / z
        )
        model = replace(real, mu=0.5j * theta, subset=subset)
        found = estimates(on_engine(engine, model, steps, warmup=30))["imaginary_density"]
        error = math.hypot(found.error, spread)
        assert abs(found.value - expected) < 4 * error < 0.25 * abs(expected)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1j])
def test_with_a_gauge_action_the_susceptibility_is_the_slope_of_the_density(unit):
    """Simpson's rule integrates it from 0.1 to 0.2."""
    physics = {"mass": 0.1, "beta": 3, "flavours": 2, "subset": "drawn:27"}
    low, middle, high = (
        estimates(
            sampled(
                model_of("2x4", mu=unit * mu, **physics),
                10_000,
                seed=seed,
                number_susceptibility=True,
                **QUENCHED,
            )
        )
        for seed, mu in enumerate((0.1, 0.15, 0.2))
    )
    name = "density" if unit == 1 else "imaginary_density"
    terms = [(1, high[name]), (-1, low[name])]
    terms += [
        (-w / 60, each["number_susceptibility"]) for w, each in ((1, low), (4, middle), (1, high))
    ]
    error = sum(abs(weight) * each.error for weight, each in terms)  # correlated within a point
    assert abs(sum(weight * each.value for weight, each in terms)) < 3 * error
    assert error < 0.05 * (high[name].value - low[name].value)


def test_the_loop_at_imaginary_mu_is_that_of_one_matrix():
    angles = np.arange(60) * 2 * np.pi / 60
    x, y = np.exp(1j * np.array(np.meshgrid(angles, angles)))
    p = np.array([x, y, 1 / (x * y)])
    weight = abs(np.prod(p - np.roll(p, 1, 0), 0)) ** 2 * np.prod(
        2 + 2 * (np.exp(1.4j) * p).real, 0
    )
    expected = np.sum(weight * p.mean(0)) / weight.sum()
    found = estimates(sampled(model_of("2", mu=0.7j, subset="none"), 2000))
    for name, value in (("polyakov", expected.real), ("imaginary_polyakov", expected.imag)):
        assert abs(found[name].value - value) < 4 * found[name].error < 0.04
    assert found["density"].is_zero
    assert found["sign"].value == 1


def test_the_point_at_zero_gets_imaginary_parts_only_in_an_imaginary_scan():
    point = sampled(model_of("2"), 10)
    assert "imaginary_density" not in observables(point)
    assert observables(point, imaginary_scan=True)["imaginary_density"].estimate().is_zero


def test_the_noise_of_short_moves_does_not_hide_a_slow_field():
    """The slow part has most of the error, and a hundredth of the variance of a step."""
    model, steps, tau = model_of("4x4x4x4", mu=0.3, subset="none"), 40_000, 80
    field = noise(steps, tau, seed=1)
    columns = {"phase_quenched_density": noise(steps) + 0.1 * field, "log_weight": field}
    found = analyze_point(made_up(columns, model=model, **QUENCHED)).observables
    expected = math.sqrt((1 + 0.01 * 2 * tau) / steps)
    assert found["phase_quenched_density"].error == pytest.approx(expected, rel=0.2)


def test_acceptance_counts_steps_or_link_updates_by_the_ensemble():
    sweep, tested = {"accepted": [0.3, 0.5]}, {"accepted": [0.0, 1.0]}
    assert acceptance(made_up(sweep, tested)) == 0.75
    assert acceptance(made_up(sweep, **QUENCHED)) == 0.4
