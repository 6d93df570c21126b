import subprocess
import sys

import numpy as np
import pytest

from hpcsubset.analysis.estimates import Estimate, estimate
from hpcsubset.analysis.libraries import load_pyerrors

from support.histories import noise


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
    for column in (np.zeros(100), 1e-16 + 1e-17 * noise(100)):
        result = estimate([column]).against(0.0)
        assert (result.exact, result.pull) == (0.0, None)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.60712, 0.00432, "1.6071(43)"),
        (1.60712, 0.00999, "1.607(10)"),
        (-0.0123, 0.456, "-0.01(46)"),
        (14.52, 1.26, "14.5(1.3)"),
        (1452.3, 126.0, "1452(126)"),
        (3.21e-7, 4.5e-9, "3.210(45)e-7"),
        (-1e-17, 1e-18, "0"),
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
