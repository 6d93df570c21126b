from itertools import product

import numpy as np
import pytest

from hpcsubset.errors import InputError
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import wilson_action
from hpcsubset.physics.su3 import CENTRE

from support import brute_force
from support.fields import field


@pytest.mark.parametrize(
    ("lattice", "subset", "members"),
    [
        ("6x4", "none", 1),
        ("6x4", "collective", 3),
        ("6x4", "T-slice", 3**4),
        ("6x4", "slices:5,2", 3**7),
        ("4x4", "full", 1_594_323),
        ("2x2x2x2", "full", 3**15),
        ("8", "full", 3),
        ("2x2", "spacetime", 3**5),
    ],
)
def test_the_members_are_counted_without_their_degeneracy(lattice, subset, members):
    model, _ = field(lattice, subset=subset)
    assert model.subset.members == 3 ** len(model.subset.groups) == members


@pytest.mark.parametrize(
    ("subset", "directions"), [("full", 1), pytest.param("spacetime", 2, marks=pytest.mark.slow)]
)
def test_the_links_held_fixed_lose_nothing(subset, directions):
    model, links = field("2x2", mu=0.3, mass=0.1, beta=1.5, subset=subset)

    def mean_weight(fields):
        return np.mean(
            [np.linalg.det(dirac_matrix(model, u)) / np.exp(wilson_action(u, 1.5)) for u in fields]
        )

    def all_rotations():
        for turns in product(CENTRE, repeat=4 * directions):
            member = links.copy()
            member[:, :, :directions] *= np.reshape(turns, (2, 2, directions, 1, 1))
            yield member

    reduced = mean_weight(brute_force.members(model, links))
    assert reduced == pytest.approx(mean_weight(all_rotations()), rel=1e-12)


@pytest.mark.parametrize("subset", ["slices:4", "slices:1,1", "slices:", "slices:-1", "fully"])
def test_a_subset_that_does_not_exist_is_refused(subset):
    with pytest.raises(InputError, match="subset"):
        field("4x4", subset=subset)
