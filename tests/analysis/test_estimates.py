import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.analysis.estimates import ChainId, Estimate, Fluctuations, estimate
from hpcsubset.analysis.gamma import agreement
from hpcsubset.analysis.libraries import load_pyerrors

from support.histories import mean_of, noise


@pytest.mark.parametrize(("steps", "tau"), [(20_000, 0.5), (100_000, 8.0), (1_000_003, 20.0)])
def test_the_error_grows_with_the_autocorrelation_time(steps, tau):
    result = estimate([3 + noise(steps, tau)])
    assert result.tau_int == pytest.approx(tau, rel=0.15)
    assert result.error == pytest.approx(np.sqrt(2 * tau / steps), rel=0.1)
    assert abs(result.value - 3) < 4 * result.error


def test_a_reweighted_chain_gets_what_pyerrors_derives_for_the_ratio():
    signs = np.where(noise(2000, 2.0, seed=1) > -0.8, 1.0, -1.0)
    column = signs * (1.5 + noise(2000, 3.0))
    top, bottom = (load_pyerrors().Obs([samples], ["chain"]) for samples in (column, signs))
    ratio = top / bottom
    ratio.gamma_method()
    result = estimate([column], [signs])
    expected = ratio.value, ratio.dvalue, ratio.e_tauint["chain"]
    assert (result.value, result.error, result.tau_int) == pytest.approx(expected)


def test_chains_count_by_their_length_and_short_ones_too():
    chains = [noise(steps, seed=steps) for steps in (3000, 1000, 2)]
    result = estimate([*chains, []])
    assert result.value == pytest.approx(np.concatenate(chains).mean())
    assert result.error == pytest.approx(4002**-0.5, rel=0.1)


def test_chains_stuck_in_different_places_are_not_precise():
    assert estimate([1e-3 * noise(500), 3 + 1e-3 * noise(500, seed=1)]).error > 0.5


@pytest.mark.parametrize("steps", range(1, 5))
def test_a_few_steps_have_a_value_but_no_error(steps):
    assert estimate([np.arange(steps)]) == Estimate((steps - 1) / 2)


@pytest.mark.parametrize(
    ("columns", "signs"),
    [([], None), ([[]], [[]]), ([[1.0] * 6], [[1, -1] * 3]), ([[1, np.nan] * 3], None)],
)
def test_without_a_mean_there_is_no_value(columns, signs):
    assert estimate(columns, signs) == Estimate()


def test_only_an_observable_that_moves_gets_a_pull():
    assert Estimate(1.3, 0.1, 0.5).against(1.0).pull == pytest.approx(3)
    assert estimate([np.full(100, 0.1)]).error == 0
    remainder = mean_of(1e-16 + 1e-17 * noise(100))
    for zero in (remainder.left_of_terms(1), remainder.vanishing()):
        result = zero.estimate().against(0.0)
        assert (result.exact, result.pull, str(result)) == (0.0, None, "0")


@pytest.mark.parametrize("unit", [1e-290, 1e-40, 1e-12, 1e200])
def test_no_judgement_depends_on_the_unit(unit):
    chains = [1 + noise(300, 2.0, seed) for seed in range(3)]
    plain, scaled = (mean_of(*(u * chain for chain in chains)) for u in (1, unit))
    assert scaled.estimate().against(unit).pull == pytest.approx(plain.estimate().against(1).pull)
    assert agreement(scaled.chains) == pytest.approx(agreement(plain.chains))
    constant = estimate([unit * (1.25 + 1e-15 * noise(100))])
    assert (constant.is_constant, constant.is_zero) == (True, False)
    assert str(constant) == f"{1.25 * unit:.3g}"


def test_a_systematic_error_is_in_the_error_and_the_pull_and_passes_through_functions():
    series = mean_of(2 + noise(400))
    plain, found = series.estimate(), series.with_systematic(0.1, "step").estimate().against(2.0)
    assert (found.error, found.statistical) == pytest.approx(
        (np.hypot(plain.error, 0.1), plain.error)
    )
    assert found.pull == pytest.approx((found.value - 2) / found.error)
    assert plain.against(2.0).with_systematic(0.1) == found
    tripled = Fluctuations.of_function(
        -3 * series.value, [(-3, series.with_systematic(0.1, "step"))]
    )
    assert tripled.estimate().error == pytest.approx(3 * found.error)
    constant = estimate([np.ones(10)]).with_systematic(1e-3)
    assert (str(constant), constant.statistical) == ("1.0000(10)", 0)


def with_slow_mode(steps, seed, share=0.04, tau=40):
    slow = noise(steps, tau, 2 * seed)
    return noise(steps, seed=2 * seed + 1) + share**0.5 * slow, slow


def test_a_slow_mode_that_the_window_misses_is_still_in_the_error():
    steps, true = 20_000, np.sqrt((1 + 0.04 * 2 * 40) / 20_000)
    fast, slow = (mean_of(each) for each in with_slow_mode(steps, 0))
    assert fast.estimate().error < 0.7 * true
    taus = {None: slow.estimate().tau_int}
    assert replace(fast, slow_taus=taus).estimate().error == pytest.approx(true, rel=0.2)
    apart = mean_of(noise(steps, seed=7))
    assert replace(apart, slow_taus=taus).estimate().error == pytest.approx(steps**-0.5, rel=0.1)


def test_many_chains_show_a_slow_mode_by_their_scatter():
    chains = [with_slow_mode(400, seed)[0] for seed in range(64)]
    true = np.sqrt((1 + 0.04 * 2 * 40 * (1 - 40 / 400)) / (64 * 400))
    assert estimate(chains).error == pytest.approx(true, rel=0.2)


def test_many_short_chains_agree_as_often_as_they_should():
    points = ([noise(30, 1.0, 100 * n + k) for k in range(100)] for n in range(30))
    chances = [agreement(mean_of(*chains).chains) for chains in points]
    assert 0.25 < np.mean(chances) < 0.75


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.60712, 0.00432, "1.6071(43)"),
        (1.60712, 0.00999, "1.607(10)"),
        (-0.0123, 0.456, "-0.01(46)"),
        (14.52, 1.26, "14.5(1.3)"),
        (1452.3, 126.0, "1452(126)"),
        (3.21e-7, 4.5e-9, "3.210(45)e-7"),
        (-1e-17, 1e-18, "-1.00(10)e-17"),
        (0.0, 0.0, "0"),
        (3 - 4e-16, 1e-16, "3"),
        (0.25, None, "0.25"),
        (None, None, "-"),
    ],
)
def test_the_error_is_printed_in_the_last_digits(value, error, text):
    assert str(Estimate(value, error)) == text


def run_script(*lines):
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_the_heavy_libraries_are_not_loaded_on_import():
    run_script(
        "import sys, hpcsubset.api.analyze",
        "assert not {'pyerrors', 'matplotlib', 'mpi4py.MPI'} & sys.modules.keys()",
    )


@pytest.mark.slow
def test_loading_pyerrors_leaves_numpy_as_it_was():
    run_script(
        "import numpy, hpcsubset.analysis.estimates as estimates",
        "before = numpy.get_printoptions()",
        "assert estimates.estimate([range(10)]).error",
        "assert numpy.get_printoptions() == before",
    )


def test_means_of_different_points_add_in_quadrature_and_those_of_one_chain_cancel():
    slow, fast = (
        Fluctuations.of_ratio({ChainId(point, 0, range(steps)): noise(steps, tau, seed=point)})
        for point, steps, tau in ((1, 20_000, 20), (2, 500, 0.5))
    )
    both = Fluctuations.of_function(slow.value + 2 * fast.value, [(1, slow), (2, fast)])
    errors = slow.estimate().error, 2 * fast.estimate().error
    assert both.estimate().error == pytest.approx(np.hypot(*errors))
    rest = Fluctuations.of_function(both.value - slow.value, [(1, both), (-1, slow)])
    assert rest.estimate().error == pytest.approx(errors[1])


def test_a_mean_over_some_chains_is_correlated_with_that_over_all():
    """Their difference is half the difference of the two chains, whose variance is 2 / steps."""
    first, second = noise(10_000, seed=1), noise(10_000, seed=2)
    whole, part = mean_of(first, second), mean_of(first)
    gap = Fluctuations.of_function(whole.value - part.value, [(1, whole), (-1, part)])
    assert gap.estimate().error == pytest.approx((2 / 10_000) ** 0.5 / 2, rel=0.05)
