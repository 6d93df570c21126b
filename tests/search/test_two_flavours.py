"""The field of docs/internals/search.md, which shows that positivity fails for two flavours."""

import numpy as np
import pytest

from hpcsubset.engines.choice import make_engine
from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics.su3 import cold_links

from support import brute_force, high_precision
from support.fields import summed

MODEL = read_model("2x2", mu=0.5, flavours=2)
CANONICAL = [12216242, -256952, -27384, 232, 1]  # by baryon number, from 0 up
SIGMA = sum(CANONICAL[abs(b)] * np.exp(6 * b * MODEL.mu) for b in range(-4, 5))

LINKS = cold_links(MODEL.lattice)
LINKS[0, 1, 1] = LINKS[1, 1, 1] = LINKS[1, 1, 0] = np.diag([1, -1, -1])


def test_its_weight_is_negative_by_brute_force_and_in_120_digits():
    assert SIGMA < -1.9e6
    assert brute_force.means(MODEL, LINKS)["sigma"] == pytest.approx(SIGMA, rel=1e-11)
    assert complex(high_precision.sigma(MODEL, LINKS)) == pytest.approx(SIGMA, rel=1e-13)


@pytest.mark.parametrize("engine", ["lu", "rank6", "tree"])
def test_every_engine_gives_that_weight(engine):
    sums = summed(make_engine(MODEL, engine), LINKS, False)
    assert sums.sigma * np.exp(sums.log_scale) == pytest.approx(SIGMA, rel=1e-10)
