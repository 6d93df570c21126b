from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.choice import make_engine
from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics import su3
from hpcsubset.physics.su3 import checked_links, cold_links, hot_links
from hpcsubset.search import gradient

from support.fields import summed

MU, STEP = 0.3, 1e-5

MODELS = [
    read_model("2"),
    read_model("6", mass=0.2, boundary="periodic"),
    read_model("4x2"),
    read_model("4x2", beta=5),
    read_model("2x4", mass=0.1, beta=3, flavours=2),
    read_model("6x2", subset="slices:1,4", beta=1, flavours=3),
    read_model("2x2", subset="spacetime", beta=2),
    read_model("2x2", subset="spacetime", beta=2, mass=0.4),
    read_model("4x4", subset="none", beta=1),
    read_model("4x4", subset="collective", beta=1, mass=0.3),
    read_model("2x2x2", subset="tslice", beta=1, boundary="periodic"),
    read_model("2x2x2x2", subset="collective", beta=0.5),
]


def ratio_and_log(model, links, mu):
    sums = summed(make_engine(replace(model, mu=mu), "lu"), links, False)
    return sums.sigma.real / sums.abs_mean, sums.log_scale + np.log(sums.abs_mean)


def force(model, links, isa):
    member_gradient, given = gradient.MemberGradient(model, isa), ratio_and_log(model, links, MU)
    return sum(member_gradient.force(links, MU, *given, i) for i in range(member_gradient.items))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: f"{model.lattice} {model.subset}")
def test_the_gradient_equals_finite_differences_far_from_the_origin(model):
    rng = np.random.default_rng(1)
    origin = hot_links(model.lattice, rng)
    x, direction = rng.standard_normal((2, origin.size // 9 * 8))
    direction /= np.linalg.norm(direction)
    links, chain_rule = su3.exp(x, origin)
    checked_links(links)

    def difference(dx, dmu):
        ahead, behind = (
            ratio_and_log(model, su3.exp(x + h * dx, origin)[0], MU + h * dmu)[0]
            for h in (STEP, -STEP)
        )
        return pytest.approx((ahead - behind) / (2 * STEP), rel=1e-6, abs=1e-9)

    in_links, in_mu = difference(direction, 0), difference(0, 1)
    for isa in instruction_sets.available():
        found = force(model, links, isa)
        assert chain_rule(found) @ direction == in_links
        assert np.trace(found[..., 0, :, :], axis1=-2, axis2=-1).real.sum() == in_mu


@pytest.mark.parametrize("mass", [0, 0.2])
def test_the_cut_into_roots_and_items_does_not_matter(monkeypatch, mass):
    model = read_model("4x2", mass=mass, beta=2)
    links, isa = hot_links(model.lattice, np.random.default_rng(2)), instruction_sets.choose()
    whole = force(model, links, isa)
    monkeypatch.setattr(gradient, "MAX_DEPTH", 1)
    monkeypatch.setattr(gradient, "_GROUPS_FOR_MANY_ROOTS", 5)
    assert gradient.MemberGradient(model, isa).items == 3
    np.testing.assert_allclose(force(model, links, isa), whole, atol=1e-11)


def test_a_singular_root_gives_no_number_and_no_exception():
    model = read_model("2x2", boundary="periodic")
    member_gradient = gradient.MemberGradient(model, instruction_sets.choose())
    assert np.isnan(member_gradient.force(cold_links(model.lattice), 0.0, 1.0, 0.0, 0)).all()
