"""Real scans, and made-up ones with ln Z / V = mu^2 and a phase-quenched partner of 2 mu^2."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import simpson

from hpcsubset.analysis.results import analyze_points
from hpcsubset.inputs.model_input import read_model

from support.histories import UNSOLVED, made_up, noise, sampled

GRID = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)


def point(mu, ensemble="phase-quenched", *, seed=0, sign_noise=0.2, without=(), **physics):
    shared, own = (noise(400, seed=[seed, round(1000 * abs(mu)), k]) for k in range(2))
    sign = np.ones(400)
    columns = {}
    if ensemble == "phase-quenched":
        sign = np.exp(-8 * mu**2) * (1 + sign_noise * (shared - (sign_noise > 1) * shared.mean()))
        columns["phase_quenched_density"] = 4 * mu - 0.5 * shared
    columns |= {"sign": sign, "density": sign * (2 * mu + 0.3 * own)}
    columns = {name: column for name, column in columns.items() if name not in without}
    return made_up(columns, model=replace(UNSOLVED, mu=mu, **physics), ensemble=ensemble)


def pressures(*points):
    return [result.observables.get("pressure") for result in analyze_points(points)]


@pytest.mark.parametrize("ensembles", ["qqqqqq", "ssssss", "sqqssq"])
def test_the_error_is_the_spread_over_many_scans_with_its_correlations(ensembles):
    names = [{"q": "phase-quenched", "s": "subset"}[letter] for letter in ensembles]
    pulls = []
    for seed in range(20):
        found = pressures(*(point(mu, e, seed=seed) for mu, e in zip(GRID, names, strict=True)))
        assert (found[0].value, found[0].error) == (0, 0)
        pulls += [(found[k].value - GRID[k] ** 2) / found[k].statistical for k in (1, 5)]
        assert found[5].error < 1.5 * found[5].statistical
    assert abs(np.mean(pulls)) < 0.5
    assert 0.7 < np.std(pulls) < 1.3


def test_the_pressure_keeps_its_correlations_with_the_other_results():
    """It moves with ln(sign) / V, and two neighbours share most of their integral."""
    results = analyze_points([point(mu, without=["density"]) for mu in GRID])
    near, far = (each.observables["pressure"] for each in results[-2:])
    assert (far - far).error < 1e-6 * far.error
    assert (far - near).error < 0.8 * np.hypot(far.error, near.error)
    assert (1 * far).error == pytest.approx(far.error, rel=0.1)


def test_the_points_in_between_need_no_sign_and_may_have_any_subset_and_order():
    points = [point(mu, sign_noise=50 if mu in (0.2, 0.3) else 0.2) for mu in GRID[:-1]]
    results = analyze_points([point(0.5, subset="tslice"), *points])
    last = results[0].observables["pressure"]
    assert last.value == pytest.approx(0.25, abs=4 * last.error)
    assert last.error < 2 * pressures(*map(point, GRID))[-1].error
    assert ["pressure" in result.observables for result in results[3:5]] == [False, False]
    assert "no pressure here, since the sign is not resolved" in results[3].warnings[-1]


def test_each_side_of_zero_and_each_physics_is_a_scan_of_its_own():
    both = pressures(*(point(way * mu) for way in (1, -1) for mu in GRID), point(0.3, mass=1))
    assert both[:6] == pressures(*map(point, GRID))
    assert both[11].value == pytest.approx(0.25, abs=4 * both[11].error)
    assert both[12] is None


def test_two_whole_scans_stay_independent():
    other = [point(mu, seed=1, subset="none") for mu in GRID]
    assert pressures(*map(point, GRID), *other) == pressures(*map(point, GRID)) + pressures(*other)


def test_a_missing_pressure_is_explained():
    old = analyze_points([point(mu, without=["phase_quenched_density", "density"]) for mu in GRID])
    assert all("--observables density" in result.warnings[-1] for result in old[1:])
    late = analyze_points([point(mu) for mu in GRID[1:]])
    assert all("does not start at mu = 0" in result.notes[0] for result in late)
    assert not any("pressure" in result.observables for result in (*old[1:], *late))


def test_a_doubt_about_one_point_reaches_the_later_pressures():
    points = [point(mu) for mu in GRID]
    points[2] = points[2].without_first(380)
    found = [any("rests on mu = 0.2" in w for w in r.warnings) for r in analyze_points(points)]
    assert found == [False, False, False, True, True, True]


def test_chains_of_an_older_file_add_to_the_sign():
    new, old = point(0.3), point(0.3, seed=1, without=["phase_quenched_density"])
    both = replace(new, chains=(*new.chains, replace(old.chains[0], stream=(2, 0, 0))))
    *_, result = analyze_points([*map(point, GRID[:3]), both])
    pressure = result.observables["pressure"]
    assert pressure.value == pytest.approx(0.09, abs=4 * pressure.error)
    assert result.notes == ("only 400 of the 800 steps have measured the phase_quenched_density",)


def test_a_jump_between_two_points_enters_the_error_and_gets_a_warning():
    def at(mu):
        density = 3 * (mu > 0.23) + 0.01 * noise(400, seed=round(10 * mu))
        return made_up({"density": density}, model=replace(UNSOLVED, mu=mu))

    results = analyze_points([at(mu) for mu in GRID])
    last = results[-1].observables["pressure"]
    assert abs(last.value - 3 * (0.5 - 0.23)) < last.error < 0.15
    assert results[-1].warnings[-1].endswith("add points between mu = 0.2 and 0.3")
    smooth = analyze_points([point(mu) for mu in GRID])
    assert not any("coarse" in text for result in smooth for text in result.warnings)


def scan(grid, ensemble, steps, seed=1, **physics):
    models = [read_model(mu=mu, mass=0.1, **physics) for mu in grid]
    return analyze_points([sampled(each, steps, seed=seed, ensemble=ensemble) for each in models])


def test_a_real_scan_gives_the_exact_pressure():
    results = scan(GRID, "phase-quenched", 300, lattice="4x2", subset="tslice")
    for result in results[1:]:
        assert abs(result.observables["pressure"].pull) < 4
    assert (
        results[-1].observables["pressure"].error < 0.05 * results[-1].observables["pressure"].exact
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "ensemble", "subset"),
    [(1, "phase-quenched", "tslice"), (1, "subset", "full"), (0.5j, "subset", "tslice")],
)
def test_the_pulls_spread_as_they_should(unit, ensemble, subset):
    """The error of the grid is the same for all seeds, so only the statistical one is a spread."""
    grid = unit * np.linspace(0, 0.5, 9)
    scans = [scan(grid, ensemble, 300, seed, lattice="4x2", subset=subset) for seed in range(40)]
    found = [[r.observables["pressure"] for r in each[1:]] for each in scans]
    rows = np.array([[(x.pull, x.value, x.statistical) for x in each] for each in found])
    pulls, values, errors = rows.transpose(2, 0, 1)
    print("means", pulls.mean(axis=0).round(2), "spreads", pulls.std(axis=0).round(2))
    assert abs(pulls.mean()) < 0.4
    assert pulls.std() < 1.25
    assert 0.75 < np.std((values - values.mean(axis=0)) / errors) < 1.25


@pytest.mark.slow
def test_with_a_gauge_action_it_is_the_integral_of_the_density():
    grid = np.linspace(0, 0.6, 13)
    results = scan(grid, "phase-quenched", 3000, lattice="4x2", subset="tslice", beta=3)
    others = scan(grid, "subset", 3000, 2, lattice="4x2", subset="full", beta=3)
    densities = [result.observables["density"] for result in others]
    weights = simpson(np.eye(len(grid)), x=grid)
    integral = weights @ [each.value for each in densities]
    error = np.linalg.norm(weights * [each.error for each in densities])
    pressure = results[-1].observables["pressure"]
    print(f"pressure {pressure}, integral {integral:.4f} +- {error:.4f}")
    assert abs(pressure.value - integral) < 3 * np.hypot(pressure.error, error) < 0.03 * integral
