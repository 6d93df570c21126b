"""The gradient from cached products, against differences of whole weights."""

import numpy as np
import pytest
from scipy.linalg import expm

from hpcsubset.engines.strip import StripEngine, forms
from hpcsubset.engines.strip.gradient import canonical_gradient
from hpcsubset.physics.su3 import dagger

from support.fields import field, label

COEFFICIENTS = np.array([0.3 + 1j, -1 + 0.5j, 0.7 - 2j, 0.2 + 0.9j, -0.4j])


@pytest.mark.parametrize("direction", [0, 1], ids=["temporal", "spatial"])
@pytest.mark.parametrize(
    ("lattice", "physics"),
    [
        ("6x2", {"boundary": "periodic"}),
        ("4x2", {"mass": 0.3}),
        ("4x2", {"beta": 2.0}),
        ("2x2", {"mass": 0.2, "beta": 3.0}),
    ],
    ids=label,
)
def test_the_gradient_is_the_slope_of_the_weights(lattice, physics, direction):
    model, links = field(lattice, **physics)
    engine = StripEngine(model)
    weights, gradient = canonical_gradient(engine, links, lambda _: COEFFICIENTS)
    noise = np.random.default_rng(2).standard_normal((*links.shape, 2)).view(complex)[..., 0]
    turn = noise - dagger(noise)
    turn -= np.trace(turn, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3
    turn[:, :, 1 - direction] = 0

    def along(distance):
        moved = engine.canonical(expm(distance * turn) @ links)
        return (COEFFICIENTS @ (moved.values * np.exp(moved.log_scales - weights.log_scales))).real

    slope = np.einsum("...ij,...ji", gradient, turn @ links).sum().real
    assert slope == pytest.approx((along(1e-5) - along(-1e-5)) / 2e-5, rel=1e-6)


def test_a_small_cache_changes_no_bit(monkeypatch):
    model, links = field("10x2", beta=1.0)
    expected = canonical_gradient(StripEngine(model), links, lambda _: COEFFICIENTS)[1]
    monkeypatch.setattr(forms, "CACHE_BYTES", 0)
    found = canonical_gradient(StripEngine(model), links, lambda _: COEFFICIENTS)[1]
    np.testing.assert_array_equal(found, expected)
