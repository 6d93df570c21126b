"""Drawn subsets: their identity, their budget and their places."""

import numpy as np
import pytest

from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.errors import InputError
from hpcsubset.physics import drawn, gauge
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.su3 import CENTRE

from support import brute_force
from support.fields import field


def identity_pulls(lattice, beta, budget, samples):
    """Members of one full subset, picked by |w|, must give back its ratio and its plaquette."""
    physics = {"mu": 0.4, "mass": 0.1, "beta": beta}
    full, links = field(lattice, **physics)
    members = list(brute_force.members(full, links))
    weights = np.array(
        [
            np.linalg.det(dirac_matrix(full, u)) / np.exp(gauge.wilson_action(u, beta))
            for u in members
        ]
    )
    weights /= abs(weights).sum()
    expected = np.real([weights.sum(), weights @ [gauge.mean_plaquette(u) for u in members]])

    model = field(lattice, subset=f"drawn:{budget}", **physics)[0]
    engine, rng, found = make_engine(model), np.random.default_rng(1), []
    for pick in rng.choice(len(members), samples, p=abs(weights)):
        sums = sum_alone(
            engine, members[pick], model.subset.draw(members[pick], beta, rng), Extras.ALL
        )
        found.append(np.real([sums.sigma, sums.plaquette]) / sums.abs_mean)
    return abs(np.mean(found, axis=0) - expected) / np.std(found, axis=0) * samples**0.5


@pytest.mark.parametrize(
    ("lattice", "beta", "budget"),
    [("4x2", 0, 9), ("4x2", 0, 27), ("4x2", 2, 12), ("4x2", 4, 81), ("2x2x2", -2, 20)],
)
@pytest.mark.parametrize("samples", [2000, pytest.param(40_000, marks=pytest.mark.slow)])
def test_drawn_ratios_average_to_that_of_the_full_subset(lattice, beta, budget, samples):
    assert identity_pulls(lattice, beta, budget, samples).max() < 4


def test_a_fixed_threshold_fails_that_identity(monkeypatch):
    monkeypatch.setattr(drawn, "_thresholds", lambda rng, shape: np.ones(shape))
    assert identity_pulls("4x2", 2, 12, 2000).max() > 4


@pytest.mark.parametrize("lattice", ["4x4", "2x2", "4x2x4", "2x2x2x2"])
def test_a_rotation_raises_the_action_by_what_the_draw_assumes(lattice):
    model, links = field(lattice, beta=1.7)
    candidates = drawn._candidates(model.lattice, None)
    for (*place, power), rise in np.ndenumerate(drawn._action_rises(1.7, links, candidates)):
        turned = links.copy()
        turned.reshape(-1, 3, 3)[candidates.links[*place]] *= CENTRE[power + 1]
        expected = gauge.wilson_action(turned, 1.7) - gauge.wilson_action(links, 1.7)
        assert rise == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("lattice", ["12x6", "2x4", "4x2x2", "2x2x2x2", "6"])
@pytest.mark.parametrize("budget", [1, 2, 10, 1000, 10**9])
def test_a_draw_keeps_its_budget_shares_no_plaquette_and_survives_storage(lattice, budget):
    model, links = field(lattice, beta=2.0, subset=f"drawn:{budget}")
    plaquettes = gauge.plaquette_links(model.lattice)
    for seed in range(5):
        subset = model.subset.draw(links, model.beta, np.random.default_rng(seed))
        assert subset.members <= budget
        assert np.isin(plaquettes, subset.groups).sum(axis=1).max(initial=0) <= 1
        assert model.subset.stored(subset.encode()) == subset


@pytest.mark.parametrize(("budget", "members"), [(3, 3), (9**4, 9**4), (9**5 - 1, 3 * 9**4)])
def test_without_a_gauge_action_the_sites_are_far_apart_and_fill_the_budget(budget, members):
    model, links = field("12x12", subset=f"drawn:{budget}")
    subset = model.subset.draw(links, model.beta, np.random.default_rng(1))
    assert subset.members == members
    sites = np.ravel(subset.groups) // 2
    places = model.lattice.coordinates[sites[model.lattice.parity[sites] == 0]]
    gaps = abs(places[:, None] - places)
    distances = np.minimum(gaps, 12 - gaps).sum(axis=-1)
    assert np.all(distances[~np.eye(len(places), dtype=bool)] >= 6)


@pytest.mark.parametrize(
    "typed", ["drawn:1e6", "Drawn: 1000000", "drawn:1_000_000", "drawn:10^6", "drawn:0.1e7"]
)
def test_a_budget_has_one_name(typed):
    assert field("4x4", subset=typed)[0].subset.name == "drawn:1000000"


@pytest.mark.parametrize(
    "typed",
    ["drawn", "drawn:0", "drawn:-3", "drawn:2.5e0", "drawn:1.000", "drawn:1,000", "drawn:1e19"],
)
def test_a_budget_that_is_no_count_is_refused(typed):
    with pytest.raises(InputError, match="whole number"):
        field("4x4", subset=typed)
