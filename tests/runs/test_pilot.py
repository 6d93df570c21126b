"""`--subset auto`: what it chooses."""

import pytest

import hpcsubset
from hpcsubset.runs import pilot
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Request

from support.chains import model_of


@pytest.fixture(autouse=True)
def _short_pilots(monkeypatch, request):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(pilot, "_SECONDS", 0.2)


def chosen(lattice, engine="auto", ensemble="subset", **physics):
    point = Request(
        model_of(lattice, subset="auto", **physics), 1, 1, engine, ChainOptions(ensemble)
    )
    return pilot.choose_subset(point, "auto")


def test_without_a_sign_problem_nothing_is_summed():
    assert chosen("4x4", mass=0.1).model.subset.name == "none"


def test_a_severe_sign_problem_gets_a_large_drawn_subset():
    found = chosen("8x6", mu=0.3)
    assert found.model.subset.budget >= 3**8
    assert found.engine == "tree"
    assert "times as efficient as none" in found.subset_reason


@pytest.mark.slow
def test_a_long_strip_gets_its_own_engine_unless_the_ensemble_needs_members():
    found = chosen("48x2", mu=0.3)
    assert (found.model.subset.name, found.engine) == ("full", "strip")
    assert chosen("48x2", ensemble="phase-quenched", mu=0.3).engine == "tree"


@pytest.mark.parametrize("engine", ["lu", "tree", "strip"])
def test_an_engine_that_is_named_stands(engine):
    assert chosen("4x2", engine, mu=0.3).engine == engine


def test_an_engine_that_can_sum_nothing_is_refused():
    with pytest.raises(hpcsubset.InputError, match="Nt x 2"):
        chosen("4x4", "strip")


def test_at_weak_coupling_it_reflects():
    found = chosen("16x12", ensemble="phase-quenched", mu=0.3, beta=6.0)
    assert found.model.subset.name.startswith("reflected:")


def test_link_updates_are_shortened_where_they_would_take_most_of_the_time():
    """On lu, a member costs so much that the sums stay small."""
    found = chosen("10x6", "lu", "phase-quenched", mu=0.3, beta=2.0)
    assert 0 < found.options.updates < 2 * 10 * 6
    assert f"with {found.options.updates} link updates" in found.subset_reason


def test_link_updates_stay_whole_where_the_sign_is_mild_or_sums_can_be_rejected():
    assert chosen("8x8", ensemble="phase-quenched", mu=0.05, mass=0.5).options.updates == 0
    assert chosen("8x8", mu=0.3, beta=6.0).options.updates == 0


def test_a_mild_sign_on_a_wide_lattice_gets_the_collective_rotation():
    """It removes the terms with triality, which are most of the density's noise there."""
    assert chosen("12x12", mu=0.1, mass=0.1, beta=6.0).model.subset.name == "collective"
