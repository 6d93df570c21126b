import numpy as np
import pytest

from hpcsubset.analysis.quadrature import Data, quadrature
from hpcsubset.exact.solver import solve
from hpcsubset.inputs.model_input import read_model

from support.agreement import slow


def integrals(grid, values, noise, slopes=None):
    """From 0 to each later point, with their errors and the part of these that the grid causes."""
    errors, known = noise * (grid > 0), np.full(len(grid), np.nan) if slopes is None else slopes
    data = Data(grid, values, errors, known, np.full(len(grid), 10 * noise))
    of_values, of_slopes, own = map(np.array, zip(*quadrature(data, rises=True), strict=True))
    of_values, of_slopes, own = of_values.cumsum(0), of_slopes.cumsum(0), np.cumsum(own**2)
    variances = of_values**2 @ errors**2 + of_slopes**2 @ data.slope_errors**2 + own
    return of_values @ values + of_slopes @ np.nan_to_num(known), variances**0.5, own**0.5


def random_grid(kind, rng):
    step = rng.uniform(*{"coarse": (0.12, 0.3), "fine": (0.03, 0.06)}.get(kind, (0.08, 0.12)))
    grid = np.arange(step, 0.75, step)
    if kind == "uneven":
        grid = rng.uniform(0.01, 0.75, rng.integers(3, 12))
    if kind == "close":
        grid = np.append(grid, rng.choice(grid, 2, replace=False) + 10 ** rng.uniform(-5, -2, 2))
    return np.sort(np.append(0, grid))


@pytest.mark.parametrize(
    ("lattice", "grids"), [("16x2", 2), *(slow(name, 25) for name in ("2x2", "4x2", "4x4", "64x2"))]
)
def test_the_error_covers_the_exact_pressure_on_any_grid_also_across_a_jump(lattice, grids):
    rng, solution, pulls = np.random.default_rng(0), solve(read_model(lattice, mass=0.1)), []
    for kind in ("coarse", "fine", "uneven", "close") * grids:
        grid = random_grid(kind, rng)
        exact = [solution.at(mu) for mu in grid]
        truth = np.array([each.log_z - exact[0].log_z for each in exact[1:]])
        for noise, has_slopes in ((0.002, False), (0.02, False), (0.005, True)):
            values = [each.density for each in exact] + rng.normal(0, noise * (grid > 0))
            slopes = rng.normal([each.number_susceptibility for each in exact], 10 * noise)
            found, errors, _ = integrals(grid, values, noise, slopes if has_slopes else None)
            pulls += list(abs(found - truth / solution.lattice.volume) / errors)
    covered, far = np.mean(np.less(pulls, 1)), np.mean(np.greater(pulls, 3))
    print(f"{len(pulls)} pulls: {covered:.0%} within one error, {far:.1%} beyond three")
    assert 0.55 < covered < 0.92
    assert far < 0.02


def test_a_point_beside_another_only_helps():
    grid, rng = np.arange(0, 0.55, 0.1), np.random.default_rng(1)
    for gap in (1e-2, 1e-3, 1e-6):
        more = np.sort(np.append(grid, 0.3 + gap))
        values = np.tanh(3 * more) + rng.normal(0, 0.01 * (more > 0))
        alone = integrals(grid, values[np.isin(more, grid)], 0.01)[1][-1]
        assert integrals(more, values, 0.01)[1][-1] < 1.15 * alone


def test_noise_is_not_taken_for_a_coarse_grid():
    grid = np.linspace(0, 1, 60)
    values = grid + np.random.default_rng(0).normal(0, 0.01 * (grid > 0))
    _, errors, of_grid = integrals(grid, values, 0.01)
    assert of_grid[-1] < 0.3 * errors[-1]


def test_a_curve_that_is_hardly_above_its_noise_is_not_flattened():
    """As the density at imaginary mu on a small lattice."""
    grid, rng = np.linspace(0, 3, 9), np.random.default_rng(0)
    pulls = []
    for _ in range(60):
        errors, unknown = 0.3 * (grid > 0), np.full(len(grid), np.nan)
        data = Data(grid, rng.normal(np.sin(grid), errors), errors, unknown, unknown)
        weights = sum(rule.of_values for rule in quadrature(data, rises=False)[:3])
        pulls.append(
            (weights @ np.sin(grid) - 1 + np.cos(grid[3])) / np.hypot.reduce(weights * errors)
        )
    assert abs(np.mean(pulls)) < 0.25
