import numpy as np
import pytest
from mpmath import diff, exp, fsum, log, workdps

from hpcsubset import solve_exact
from hpcsubset.analysis.point import analyze_point
from hpcsubset.inputs.model_input import read_model

from support.agreement import assert_covers
from support.histories import sampled


def cumulants(mu, steps=500, seed=1, lattice="2x2", **options):
    model = read_model(lattice, mu=mu, mass=0.1, subset="tslice")
    return analyze_point(sampled(model, steps, canonical=True, seed=seed, **options), mu=[])


@pytest.mark.parametrize("mu", [0, 0.4, 0.2j])
def test_they_are_the_derivatives_of_the_exact_partition_function(mu):
    result, terms = cumulants(mu), solve_exact("2x2", mass=0.1).canonical

    def pressure(x):
        return log(fsum(z.sign * exp(z.log_z + 6 * b * x) for b, z in terms.items())) / 4

    for order in range(1, 9):
        with workdps(40):
            exact = complex(diff(pressure, mu, order))
        parts = [(result.cumulants[order], exact.real)]
        parts += [(result.imaginary_cumulants[order], exact.imag)] if mu.imag else []
        for found, value in parts:
            assert found.exact == pytest.approx(value, rel=1e-8, abs=1e-6)
            assert found.value == pytest.approx(value, abs=4 * found.error + 1e-6)
    assert [each["order"] for each in result.summary()["cumulants"]] == list(range(1, 9))


def test_the_first_two_are_the_density_and_its_susceptibility_on_the_same_steps():
    result = cumulants(0.3, 200, number_susceptibility=True, ensemble="phase-quenched")
    for order, name in ((1, "density"), (2, "number_susceptibility")):
        gap = result.cumulants[order] - result.observables[name]
        assert abs(gap.value) + gap.statistical < 1e-5 * result.observables[name].error


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0, 0.3])
def test_their_errors_cover_the_exact_values(mu):
    results = [cumulants(mu, 600, seed, "4x2", ensemble="phase-quenched") for seed in range(100)]
    for order in (2, 4, 6, 8):
        pulls = [each.cumulants[order].pull for each in results]
        print(order, np.mean(np.abs(pulls) < 1), np.mean(pulls))
        assert_covers(pulls)
