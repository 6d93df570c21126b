"""Seeded chains against answers that no chain produced."""

import math

import numpy as np
import pytest

from hpcsubset.analysis.estimates import estimate
from hpcsubset.exact.solver import solve
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import USUAL

from support.chains import measured, model_of, new_chain
from support.reference import load

EXACT = {(case["lattice"], case["mass"]): case for case in load("exact")}
HAAR = load("haar")
TABLE = load("paper")["table"]
OBSERVABLES = ("density", "condensate", "plaquette", "polyakov", "anti_polyakov")

PLAIN = {"proposal": "plain"}
QUENCHED = {"ensemble": "phase-quenched"}


def cases(*rows, slow=()):
    def param(row, marks=()):
        words = (word for x in row for word in (x.values() if isinstance(x, dict) else [x]))
        return pytest.param(*row, marks=marks, id="-".join(map(str, words)))

    return [*map(param, rows), *(param(row, pytest.mark.slow) for row in slow)]


def pull(history, name, value, error=0.0, *, within):
    """In standard errors, of which the chain's must be below `within` to prove anything."""
    found = measured(history, name)
    assert found.error < within, f"{name} = {found} is too rough"
    return abs(found.value - value) / math.hypot(found.error, error)


def assert_exact(history, case, within):
    assert pull(history, "density", case["density"], within=within) < 4
    if case["mass"]:
        assert pull(history, "condensate", case["condensate"], within=within) < 4
    else:
        assert not history["condensate"].any()


def partition_function_pull(history, case):
    """Where all weights are positive, <Z / Re sigma> is the volume of the Haar measure, 1."""
    volume = estimate([np.exp(case["log_z"] - history["log_weight"])])
    assert volume.error < 3 / math.sqrt(len(history["sign"]))
    return abs(volume.value - 1) / volume.error


def exact_chain(lattice, mass, steps, **settings):
    case = EXACT[lattice, mass]
    return sample(new_chain(lattice, mu=case["mu"], mass=mass, **settings), steps), case


@pytest.mark.parametrize(
    ("lattice", "mass", "steps", "within"),
    cases(
        ("4", 0.0, 4000, 0.004),
        ("4", 0.1, 4000, 0.001),
        ("2x2", 0.0, 10_000, 0.006),
        ("2x2", 0.1, 5000, 0.008),
        ("4x2", 0.0, 4000, 0.015),
        ("4x2", 0.1, 2000, 0.004),
        ("2x4", 0.0, 2000, 0.008),
        ("2x4", 0.1, 1000, 0.01),
        ("2x2x2", 0.0, 1000, 0.008),
        slow=[
            ("2x2x2", 0.1, 1000, 0.02),
            ("2x2", 0.0, 200_000, 0.0015),
            ("4x2", 0.0, 60_000, 0.004),
            ("4x4", 0.1, 150, 0.008),
        ],
    ),
)
def test_full_subsets_give_the_exact_results(lattice, mass, steps, within):
    history, case = exact_chain(lattice, mass, steps, warmup=30)
    assert_exact(history, case, within)
    assert (history["sign"] == 1).all()
    assert partition_function_pull(history, case) < 4


@pytest.mark.parametrize(("steps", "observables"), cases((100, False), slow=[(1000, True)]))
def test_on_4x4_over_nine_in_ten_proposals_are_accepted_and_the_chain_is_exact(steps, observables):
    history, case = exact_chain("4x4", 0.0, steps, warmup=10, observables=USUAL * observables)
    assert history["accepted"].mean() > 0.9
    assert (history["sign"] == 1).all()
    assert partition_function_pull(history, case) < 4
    if observables:
        assert_exact(history, case, within=0.015)


@pytest.mark.parametrize(
    ("lattice", "mass", "settings", "steps", "within"),
    cases(
        ("2x2", 0.1, {"subset": "none"}, 4000, 0.03),
        ("2x2", 0.1, {"subset": "collective", "start": "cold"}, 4000, 0.02),
        ("2x2", 0.1, {"subset": "spacetime"}, 500, 0.03),
        ("4x2", 0.0, {"subset": "tslice"}, 12_000, 0.02),
        ("4x2", 0.0, {"subset": "slices:0,2", "engine": "rank6"}, 2000, 0.03),
        ("4x2", 0.0, QUENCHED, 3000, 0.02),
        ("2x2", 0.0, PLAIN, 20_000, 0.015),
        ("2x2", 0.1, PLAIN | QUENCHED, 15_000, 0.015),
        slow=[
            ("4x2", 0.0, PLAIN, 100_000, 0.01),
            ("4x2", 0.1, PLAIN | {"updates": 16, "start": "cold"}, 30_000, 0.005),
            ("4x4", 0.0, {"subset": "tslice"}, 10_000, 0.015),
            ("4x4", 0.1, {"subset": "collective"} | QUENCHED, 3000, 0.02),
        ],
    ),
)
def test_every_subset_proposal_and_ensemble_gives_the_same_theory(
    lattice, mass, settings, steps, within
):
    assert_exact(*exact_chain(lattice, mass, steps, **settings), within)


@pytest.mark.parametrize(
    ("lattice", "physics", "steps", "within"),
    cases(
        ("2x2", {"mu": 0.3, "mass": 0.5, "boundary": "periodic"}, 3000, 0.03),
        slow=[
            ("6x2", {"mu": 0.35, "mass": 0.1}, 5000, 0.03),
            ("2x2x2x2", {"mu": 0.6, "mass": 0.2, "subset": "collective"}, 4000, 0.05),
        ],
    ),
)
def test_other_points_agree_with_the_solver(lattice, physics, steps, within):
    exact = solve(model_of(lattice, **physics)).at(physics["mu"])
    case = physics | {"density": exact.density, "condensate": exact.condensate}
    assert_exact(sample(new_chain(lattice, **physics), steps), case, within)


@pytest.mark.parametrize(
    ("number", "settings", "steps", "within"),
    cases(
        *[(number, {}, 4000, 0.02) for number in range(3)],
        (1, QUENCHED | {"start": "cold"}, 3000, 0.02),
        slow=[
            (number, settings, steps, within)
            for number in range(3)
            for settings, steps, within in [
                ({}, 30_000, 0.007),
                (PLAIN, 100_000, 0.015),
                (QUENCHED | {"subset": "none"}, 30_000, 0.015),
            ]
        ],
    ),
)
def test_all_observables_agree_with_plain_haar_integration(number, settings, steps, within):
    case = HAAR[number]
    physics = {name: case[name] for name in ("mu", "mass", "beta", "flavours")}
    history = sample(new_chain(case["lattice"], **physics, **settings), steps)
    for name in OBSERVABLES:
        assert pull(history, name, **case[name], within=within) < 4, name


@pytest.mark.parametrize(
    ("row", "settings"),
    cases(
        ("phase-quenched", {"subset": "none"} | QUENCHED),
        ("sign-quenched", {"subset": "none"}),
        ("collective", {"subset": "collective"}),
        ("tslice", {"subset": "tslice"}),
    ),
)
def test_the_reweighting_factors_on_4x2_are_the_papers(row, settings):
    history = sample(new_chain("4x2", mu=0.3, observables=(), **settings), 5000)
    assert pull(history, "sign", *TABLE["4x2"][row], within=0.02) < 4


WRONG_RULES = {
    "accept everything": lambda chain, sums: 0.0,
    "square the ratio": lambda chain, sums: 2 * math.log(abs(sums.sigma.real) / sums.abs_mean),
    "forget abs_mean": lambda chain, sums: math.log(abs(sums.sigma.real)) + sums.log_scale,
}


@pytest.mark.parametrize(
    ("rule", "subset", "steps"),
    cases(
        *[(rule, "tslice", 12_000) for rule in WRONG_RULES],
        slow=[("accept everything", "full", 60_000)],  # its rule rejects only 1 proposal in 25
    ),
)
def test_the_chains_above_are_long_enough_to_catch_a_wrong_acceptance_rule(
    rule, subset, steps, monkeypatch
):
    monkeypatch.setattr(Chain, "_log_excess_of", WRONG_RULES[rule])
    history, case = exact_chain("4x2", 0.0, steps, subset=subset)
    assert pull(history, "density", case["density"], within=math.inf) > 4
