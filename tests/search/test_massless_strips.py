"""The proof in docs/internals/search.md that massless strips have no negative weight."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import polyakov_loops
from hpcsubset.physics.su3 import hot_links

from support import brute_force


def half_determinants(model, links):
    """A of each member, with an axis for each group."""
    odd = model.lattice.parity.repeat(3) == 1
    halves = [dirac_matrix(model, each)[~odd][:, odd] for each in brute_force.members(model, links)]
    return np.linalg.det(halves).reshape([3] * len(model.subset.groups))


@pytest.mark.parametrize("nt", [2, 4, pytest.param(6, marks=pytest.mark.slow)])
def test_the_weight_is_a_sum_of_squares(nt):
    model = read_model(f"{nt}x2", mu=0.35)
    links = hot_links(model.lattice, np.random.default_rng(nt))
    ahead, behind = (
        np.fft.fftn(half_determinants(replace(model, mu=mu), links)).ravel() / model.subset.members
        for mu in (model.mu, -model.mu)
    )
    terms = ahead * behind.conj()
    sigma = brute_force.means(model, links)["sigma"]
    assert terms.sum() == pytest.approx(sigma, rel=1e-10)
    np.testing.assert_allclose(terms, abs(terms), atol=1e-12 * abs(sigma))

    # All but five of the terms do not depend on mu.
    at_zero = abs(np.fft.fftn(half_determinants(replace(model, mu=0.0), links)).ravel()) ** 2
    moving = np.flatnonzero(abs(terms - at_zero / model.subset.members**2) > 1e-10 * abs(sigma))
    assert (len(moving), moving[0]) == (5, 0)
    lines = abs(6 * polyakov_loops(links) * np.cosh(1.5 * model.mu * nt)) ** 2
    np.testing.assert_allclose(np.sort(terms[moving[1:]].real), np.sort(lines).repeat(2), rtol=1e-8)
