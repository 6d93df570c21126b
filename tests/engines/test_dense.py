import numpy as np
import pytest

from hpcsubset.engines import dense
from hpcsubset.physics.lattice import Lattice

from support.chains import model_of


@pytest.mark.parametrize("name", ["2", "10", "2x2", "12x6", "4x16", "4x10x6", "2x4x2x6"])
def test_the_folded_order_keeps_neighbours_within_two_of_the_smallest_layers(name):
    lattice = Lattice.parse(name)
    places = dense.folded_places(lattice)
    assert sorted(places) == list(range(lattice.volume))
    layer = lattice.volume // max(lattice.extents)
    assert np.abs(places[lattice.forward] - places[:, None]).max() <= 2 * layer
    assert (lattice.parity[np.argsort(places)].reshape(-1, 2).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("physics", "form"),
    [
        ({}, dense.Form.HALVES),
        ({"mass": -0.1, "mu": 0.3}, dense.Form.REDUCED),
        ({"mass": 1e-3}, dense.Form.WHOLE),
        ({"mass": 0.1, "mu": -5.0}, dense.Form.WHOLE),
    ],
)
def test_the_half_order_is_taken_only_where_the_mass_is_a_safe_pivot(physics, form):
    assert dense.form(model_of("4x4", **physics), dense.ALLOWED_LOSS) == form
