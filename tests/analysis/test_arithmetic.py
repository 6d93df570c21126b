"""`Estimate` under + - * / **, beside pyerrors on the same histories."""

import pickle
from dataclasses import replace

import pytest

from hpcsubset import Estimate
from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.analysis.point import analyze_point

from support.histories import UNSOLVED, made_up, noise

STEPS = 4000


def point(mass):
    """Our estimates, and those of pyerrors, of two strongly correlated observables."""
    shared, own, sign = (noise(STEPS, 2, [round(10 * mass), k]) for k in range(3))
    sign = 0.6 + 0.2 * sign
    columns = {"density": sign * (2 + shared), "condensate": sign * (1 + shared / 2 + own / 9)}
    ours = analyze_point(made_up(columns | {"sign": sign}, model=replace(UNSOLVED, mass=mass)))
    theirs = [load_pyerrors().Obs([x], [f"m{mass}"]) for x in (*columns.values(), sign)]
    return [ours.observables[name] for name in columns], [x / theirs[-1] for x in theirs[:-1]]


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b, c: a / b,
        lambda a, b, c: a - 2 * b,
        lambda a, b, c: b - c,
        lambda a, b, c: -(a**2) * c + 1 / b,
        lambda a, b, c: 2**a + a**b - (3 - c) / 2,
    ],
)
def test_a_derived_quantity_has_the_error_that_pyerrors_gives(formula):
    (first, theirs), (second, others) = point(0.1), point(0.2)
    found, expected = formula(*first, second[1]), formula(*theirs, others[1])
    expected.gamma_method()
    assert float(found) == pytest.approx(expected.value)
    assert found.error == pytest.approx(expected.dvalue, rel=0.03)


def test_two_analyses_of_one_run_are_correlated_even_with_another_discard():
    record = made_up({"density": noise(STEPS)})
    whole, again, half = (
        analyze_point(record.without_first(steps)).observables["density"]
        for steps in (0, 0, STEPS // 2)
    )
    assert (whole - again).error == 0
    assert (whole - half).error == pytest.approx(whole.error, rel=0.1)


def test_exact_values_and_missing_ones_are_carried_along():
    square = Estimate(2.1, 0.1).against(2.0) ** 2
    assert (square.exact, square.error, square.pull) == pytest.approx((4, 0.42, 0.41 / 0.42))
    assert (square + Estimate()).value is None
    assert (square + Estimate(1.0)).error is None
    with pytest.raises(TypeError):
        square + "1"


def test_a_pickle_is_small_and_says_that_it_has_lost_its_correlations():
    (first, second), _ = point(0.1)
    stored = pickle.dumps(first)
    assert len(stored) < 1000
    with pytest.warns(UserWarning, match="lost its correlations"):
        pickle.loads(stored) / second
