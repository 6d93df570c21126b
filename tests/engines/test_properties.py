"""Symmetries of the weight, on every engine, for seeded random models and fields."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import BOUNDARIES, Model
from hpcsubset.physics.su3 import CENTRE, hot_links

from support.fields import gauge_transformed, summed

SUBSETS = [
    ("4", "full"),
    ("2x2", "full"),
    ("4x2", "full"),
    ("2x2", "spacetime"),
    ("4x4", "tslice"),
    ("6x2", "slices:1,2,4"),
    ("2x2x2", "tslice"),
    ("4x2x2", "none"),
    ("2x2x2x2", "collective"),
]
MEANS = ("sigma", "dsigma_dmu", "dsigma_dm", "plaquette", "polyakov", "anti_polyakov")


@st.composite
def problems(draw, engine):
    """A model that `engine` sums, a Haar field, and a generator for more."""
    shapes = [Model(Lattice.parse(lattice), subset=subset) for lattice, subset in SUBSETS]
    model = replace(
        draw(st.sampled_from([shape for shape in shapes if not engine.objection(shape)])),
        mu=draw(st.floats(-1.5, 1.5)),
        mass=draw(st.just(0.0) | st.floats(0.001, 2)),
        beta=draw(st.just(0.0) | st.floats(0.1, 6)),
        flavours=1 if engine.name == "strip" else draw(st.integers(1, 3)),
        boundary=draw(st.sampled_from(BOUNDARIES)),
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return model, hot_links(model.lattice, rng), rng


def means(engine, model, links):
    """MEANS, and the size against which their errors count."""
    sums = summed(engine(model), links, Extras.ALL)
    scale = math.exp(sums.log_scale)
    size = sums.abs_mean if engine.has_abs_mean else abs(sums.sigma)
    return np.array([getattr(sums, name) for name in MEANS]) * scale, size * scale


@pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
class TestEveryMean:
    @settings(max_examples=12)
    @given(st.data())
    def test_is_gauge_invariant(self, engine, data):
        model, links, rng = data.draw(problems(engine))
        expected, size = means(engine, model, links)
        found, _ = means(engine, model, gauge_transformed(links, rng))
        assert found == pytest.approx(expected, abs=1e-9 * size, rel=0)

    @settings(max_examples=12)
    @given(st.data())
    def test_is_the_same_from_any_member(self, engine, data):
        model, links, rng = data.draw(problems(engine))
        member = links.copy()
        for group in model.subset.groups:
            member.reshape(-1, 3, 3)[list(group)] *= rng.choice(CENTRE)
        if model.subset.name == "full":  # also the links that the enumeration holds fixed
            member[..., 0, :, :] *= rng.choice(CENTRE, (*model.lattice.extents, 1, 1))
        expected, size = means(engine, model, links)
        assert means(engine, model, member)[0] == pytest.approx(expected, abs=1e-9 * size, rel=0)

    @settings(max_examples=12)
    @given(st.data())
    def test_is_conjugated_by_reversing_mu(self, engine, data):
        model, links, _ = data.draw(problems(engine))
        (sigma, dmu, dm, plaquette, loop, anti_loop), size = means(engine, model, links)
        expected = np.conj([sigma, -dmu, dm, plaquette, anti_loop, loop])
        found, _ = means(engine, replace(model, mu=-model.mu), links)
        assert found == pytest.approx(expected, abs=1e-9 * size, rel=0)
