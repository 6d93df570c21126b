import pytest

from hpcsubset.engines.choice import choose_engine
from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model


def choice(lattice, name="auto", needs_abs_mean=False, **physics):
    model = Model(Lattice.parse(lattice), **physics)
    return choose_engine(model, name, needs_abs_mean=needs_abs_mean)


@pytest.fixture
def memory(memory_limit):
    memory_limit(4 * 10**9)


@pytest.mark.parametrize(
    ("lattice", "more", "expected"),
    [
        ("4x4", {}, "tree"),
        ("12x2", {}, "tree"),  # 3^13 members
        ("14x2", {}, "strip"),
        ("256x2", {"mass": 0.1, "beta": 5.0}, "strip"),
        ("14x2", {"needs_abs_mean": True}, "tree"),
        ("14x2", {"flavours": 2}, "tree"),
        ("2x8", {}, "tree"),
        ("64x2", {"subset": "tslice"}, "tree"),
        ("16x2", {"subset": "slices:" + ",".join(map(str, range(15)))}, "tree"),
        ("14x2", {"subset": "spacetime"}, "rank6"),
        ("4x4", {"subset": "none"}, "lu"),
        ("8x8x8x8", {"subset": "collective", "mass": 0.1}, "lu"),
        ("4x2", {"name": " Strip"}, "strip"),
    ],
)
def test_the_rule_is_fixed(memory, lattice, more, expected):
    assert choice(lattice, **more) == expected


@pytest.mark.parametrize(
    ("lattice", "more", "cause"),
    [
        ("4x4", {"name": "gray"}, "unknown engine 'gray'.*rank6"),
        ("4x4", {"name": "strip"}, "strip engine needs a lattice Nt x 2"),
        ("4x2", {"name": "strip", "needs_abs_mean": True}, "visits no members"),
        ("64x2", {"needs_abs_mean": True}, r"3\^65 members, past the limit"),
        ("4x4x4x4", {}, r"3\^253 members.*use --subset auto"),
        ("4x16x16x16", {"subset": "collective"}, "limit of 15000 sites"),
        ("16x8x8x8", {"subset": "collective"}, "needs 4.8 GB.*the 4.0 GB"),
    ],
)
def test_a_refusal_names_its_cause(memory, lattice, more, cause):
    with pytest.raises(InputError, match=cause):
        choice(lattice, **more)
