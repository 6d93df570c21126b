import math
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import ENGINES, make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.engines.susceptibility import second_derivative

from support import high_precision
from support.fields import field, label


def exact_curvature(model, links):
    """A second difference, whose step is a power of two so that the masses are exact."""
    step = 2.0 ** (math.frexp(max(1, abs(model.mass)))[1] - 50)
    first = abs(model.mass) - 2 * step  # one-sided, so that it stays below the limit on the mass
    low, middle, high = (
        high_precision.sigma(replace(model, mass=first + n * step), links) for n in range(3)
    )
    return (low - 2 * middle + high) / step**2


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2x2", "mu": 0.3},
        pytest.param(
            {"lattice": "2x2", "mu": 0.3, "mass": 2.0**-20, "beta": 2.0}, marks=pytest.mark.slow
        ),
        {"lattice": "2x2", "mu": 0.3, "mass": -0.25, "subset": "tslice"},
        {"lattice": "2x2", "mu": 3.0, "subset": "tslice"},
        {"lattice": "2x2", "start": "cold", "boundary": "periodic"},
        {"lattice": "2", "mass": 1e6},
        {"lattice": "2x2", "mass": 0.5, "flavours": 8, "subset": "tslice"},
        {"lattice": "8x2", "mu": 0.3, "subset": "none"},
    ],
    ids=label,
)
def test_every_engine_agrees_with_high_precision(case):
    model, links = field(**case)
    exact = exact_curvature(model, links)
    log_scale = float(high_precision.context.log(abs(exact)))
    for name in (name for name, kind in ENGINES.items() if not kind.objection(model)):
        found = second_derivative(
            "mass", make_engine(model, name), links, model.subset, sum_alone, log_scale
        )
        assert found == pytest.approx(complex(exact / abs(exact)).real, abs=1e-7), name


def test_the_shifted_engines_are_built_once_and_give_the_same_bits():
    model, links = field("4x2", mu=0.3, mass=0.1)
    engine, used = make_engine(model), []

    def summation(shifted, *rest):
        used.append(shifted)
        return sum_alone(shifted, *rest)

    first, again = (
        second_derivative("mass", engine, links, model.subset, summation, 0.0) for _ in range(2)
    )
    assert first == again
    assert len(used) == 2 * len(set(used)) == 4


@pytest.mark.parametrize(
    "case",
    [
        {"lattice": "2x2"},
        {"lattice": "2x2", "mu": -0.3, "mass": 0.2, "beta": 2.0},
        {"lattice": "2x2", "mu": 0.4j, "boundary": "periodic"},
        {"lattice": "2", "mu": 50.0, "flavours": 2},
        {"lattice": "4x2", "mu": 0.3, "mass": 0.1, "subset": "none"},
    ],
    ids=label,
)
def test_the_curvature_in_mu_is_that_of_the_fugacity_expansion(case):
    """sigma is a trigonometric polynomial in Im mu, so a Fourier transform differentiates it."""
    model, links = field(**case)
    nt, top = model.lattice.nt, 3 * model.flavours * model.lattice.spatial_volume
    quarks = np.fft.fftfreq(2 * top + 1, 1 / (2 * top + 1))
    mus = model.mu + 2j * np.pi * np.arange(len(quarks)) / len(quarks) / nt
    turned = [links * np.exp(1j * (mu - model.mu).imag * is_temporal(links)) for mu in mus]
    engine = make_engine(model, "lu")
    circle = [sum_alone(engine, each, model.subset, Extras.NONE) for each in turned]
    log_scale = circle[0].log_scale
    values = [each.sigma * math.exp(each.log_scale - log_scale) for each in circle]
    expected = (np.fft.fft(values, norm="forward") @ (quarks * nt) ** 2).real
    for name in (name for name, kind in ENGINES.items() if not kind.objection(model)):
        engine = make_engine(model, name)
        found = second_derivative("mu", engine, links, model.subset, sum_alone, log_scale)
        assert found == pytest.approx(expected, rel=1e-6), name


def is_temporal(links):
    return (np.arange(links.shape[-3]) == 0)[:, None, None]
