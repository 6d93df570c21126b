"""Every engine and every instruction set against the known weights of fixed fields."""

import math

import pytest

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.sums import Extras

from support.fields import summed
from support.reference import WEIGHTS, weight_case

# Members that an engine sums within a fraction of a second, and within a minute or two.
REACH = {"lu": (3**7, 3**13), "rank6": (3**9, 3**13), "tree": (3**13, 3**17)}


def cases():
    for name in WEIGHTS:
        model, _, _ = weight_case(name)
        for engine in ENGINES.values():
            quick, slow = REACH.get(engine.name, (math.inf, math.inf))
            if engine.objection(model) or model.subset.members > slow:
                continue
            marks = [pytest.mark.slow] if model.subset.members > quick else []
            for isa in instruction_sets.available():
                yield pytest.param(name, engine, isa, id=f"{name}-{engine.name}-{isa}", marks=marks)


@pytest.mark.parametrize(("name", "engine", "isa"), list(cases()))
def test_the_known_weight_comes_back(name, engine, isa):
    model, links, expected = weight_case(name)
    size = expected.get("abs_mean") or abs(complex(*expected["sigma"]))
    for extras in (Extras.NONE, Extras.ALL):
        sums = summed(engine(model, isa), links, extras)
        scale = math.exp(sums.log_scale)
        assert abs(sums.sigma * scale - complex(*expected["sigma"])) < 1e-10 * size
        if engine.has_abs_mean and "abs_mean" in expected:
            assert abs(sums.abs_mean * scale - size) < 1e-10 * size
    for key in {"dsigma_dmu", "dsigma_dm"} & expected.keys():
        error = abs(getattr(sums, key) * scale - complex(*expected[key]))
        assert error < 1e-7 * model.lattice.volume * size, key


def test_the_quick_cases_leave_out_no_field():
    assert {case.values[0] for case in cases() if not case.marks} == WEIGHTS.keys()
