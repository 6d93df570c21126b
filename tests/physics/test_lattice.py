import numpy as np
import pytest

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice


@pytest.mark.parametrize("typed", ["6x4", "6X4", "6 x 4", "6\u00d74", "[6, 4]", [6, 4], (6, 4)])
def test_every_spelling_gives_the_same_lattice(typed):
    assert Lattice.parse(typed) == Lattice((6, 4))
    assert str(Lattice.parse(typed)) == "6x4"


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("3x4", "even"),
        ("0x4", "even"),
        ("2x2x2x2x2", "1 to 4"),
        ("1000000x1000000", "limit"),
        ("4x", "cannot read"),
        ("4.0x4", "cannot read"),
        ([4.5, 4], "cannot read"),
    ],
)
def test_a_bad_lattice_is_refused_with_its_cause(typed, cause):
    with pytest.raises(InputError, match=cause):
        Lattice.parse(typed)


@pytest.mark.parametrize("typed", ["4", "2x6", "4x2x6", "2x4x2x4"])
def test_a_step_moves_one_coordinate_and_flips_the_parity(typed):
    lattice = Lattice.parse(typed)
    for nu, unit in enumerate(np.eye(lattice.dimensions, dtype=int)):
        ahead = lattice.forward[:, nu]
        expected = (lattice.coordinates + unit) % lattice.extents
        assert np.array_equal(lattice.coordinates[ahead], expected)
        assert np.array_equal(lattice.backward[ahead, nu], np.arange(lattice.volume))
        assert np.array_equal(lattice.parity[ahead], 1 - lattice.parity)
