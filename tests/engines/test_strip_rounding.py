"""The strip engine's bounds hold, also on fields made to cancel."""

import numpy as np
import pytest

from hpcsubset.engines.strip import StripEngine
from hpcsubset.engines.strip.engine import extended_canonical
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.su3 import cold_links, reunitarise

from support import high_precision
from support.fields import field, label, summed

HAS_LONG_DOUBLE = np.finfo(np.longdouble).eps < 1e-17


def nearly_cold(model, links):
    return reunitarise(cold_links(model.lattice) + 1e-4 * links)


def undoing(model, links):
    """In each member without a rotation, the later slices invert the growth of the earlier ones."""
    half = model.lattice.nt // 2
    made = cold_links(model.lattice)
    made[1:half, :, 1] = links[1:half, :, 1]
    made[half + 1 :, :, 1] = links[half - 1 : 0 : -1, ::-1, 1].conj().swapaxes(-1, -2)
    return made


def hot(model, links):
    return links


def test_the_bounds_hold_against_120_digits():
    model, links = field("2x2", mass=0.3, boundary="periodic")
    exact = high_precision.canonical(model, links)
    plain, extended = StripEngine(model).canonical(links), extended_canonical(model, links)
    for weights in (plain, extended):
        for quarks, log_scale, value, bound in zip(*weights, strict=True):
            assert abs(exact[quarks] / high_precision.context.exp(log_scale) - value) < bound
    if HAS_LONG_DOUBLE:
        assert (extended.bounds[1:4] < plain.bounds[1:4] / 30).all()


@pytest.mark.skipif(not HAS_LONG_DOUBLE, reason="long double is no longer than a double here")
@pytest.mark.parametrize("shape", [hot, nearly_cold, undoing])
@pytest.mark.parametrize(
    ("lattice", "physics"),
    [
        ("16x2", {}),
        pytest.param("16x2", {"mass": 30.0}, marks=pytest.mark.slow),
        pytest.param("256x2", {}, marks=pytest.mark.slow),
        pytest.param("32x2", {"mass": 0.1, "boundary": "periodic"}, marks=pytest.mark.slow),
        pytest.param("32x2", {"beta": 100.0}, marks=pytest.mark.slow),
        pytest.param("8x2", {"mass": 0.1, "beta": 5.0}, marks=pytest.mark.slow),
    ],
    ids=label,
)
def test_the_bounds_hold_against_long_double(lattice, physics, shape):
    model, links = field(lattice, **physics)
    links = shape(model, links)
    plain, extended = StripEngine(model).canonical(links), extended_canonical(model, links)
    np.testing.assert_array_equal(plain.log_scales, extended.log_scales)
    assert (abs(plain.values - extended.values) < plain.bounds).all()


def test_a_weight_that_cancels_lies_within_its_rounding():
    model, links = field("4x2", mu=0.3, boundary="periodic")
    weights = StripEngine(model).canonical(links)
    roots = np.roots(weights.values * np.exp(weights.log_scales))
    model, _ = field("4x2", mu=complex(np.log(complex(roots[0]))) / 12, boundary="periodic")
    sums = summed(StripEngine(model), links, Extras.NONE)
    assert abs(sums.sigma) < sums.rounding < 1e-9 * abs(sums.dsigma_dmu)
