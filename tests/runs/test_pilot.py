"""`--subset auto`: what it chooses."""

from contextlib import suppress

import pytest

import hpcsubset
from hpcsubset.analysis.point import analyze_point
from hpcsubset.runs import pilot
from hpcsubset.runs.pilot_log import PilotLog
from hpcsubset.sampling.options import USUAL, ChainOptions
from hpcsubset.storage.runs.description import Request

from support.chains import model_of
from support.histories import sampled


@pytest.fixture(autouse=True)
def _short_pilots(monkeypatch, request):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(pilot, "_SECONDS", 0.2)


def chosen(lattice, engine="auto", ensemble="subset", *, names=USUAL, log=None, **physics):
    options = ChainOptions(ensemble, observables=names)
    point = Request(model_of(lattice, subset="auto", **physics), 1, 1, engine, options)
    return pilot.choose_subset(point, "auto", log=log)


def test_without_a_sign_problem_the_sign_needs_no_pilot():
    found = chosen("4x4", names=(), mass=0.1)
    assert (found.model.subset.name, "no sign problem" in found.subset_reason) == ("none", True)


@pytest.mark.parametrize(
    ("mu", "name"), [(0, "number_susceptibility"), (0, "polyakov"), (0.1j, "imaginary_density")]
)
def test_without_a_sign_problem_a_subset_still_removes_the_noise_of_triality(mu, name):
    def error(subset):
        point = sampled(model_of("8x4", mu=mu, mass=0.1, subset=subset), 150, **asked)
        return analyze_point(point, exact="never").observables[name].error

    asked = {"ensemble": "phase-quenched", "observables": (name,), "warmup": 10}
    found = chosen("8x4", ensemble="phase-quenched", names=(name,), mu=mu, mass=0.1)
    assert error(found.model.subset.name) < error("none") / 4


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"mu": 0.3}, "density"),
        ({"mu": 0.3j}, "imaginary_density"),
        ({}, "condensate plaquette"),
        ({"canonical": True}, "number_susceptibility"),
        ({"mu": 0.3, "susceptibility": True}, "density susceptibility"),
        ({"mu": 0.3, "observables": ["sign", "plaquette"]}, "plaquette"),
        ({"mu": 0.3, "observables": ["sign"]}, "sign"),
        ({"mu": 0.3, "target_error": "sign=1%,polyakov=0.1"}, "polyakov sign"),
    ],
)
def test_the_goals_are_the_targets_or_else_what_was_asked_for(given, expected):
    assert pilot.goals(Request.from_parameters({"lattice": "4x4"} | given)) == expected.split()


def test_a_pilot_that_is_stopped_again_and_again_ends_with_the_same_choice(tmp_path):
    class Stopped(Exception):
        pass

    class Brief(PilotLog):
        def recall(self, compute):
            if self.asked >= self._saved + 40:
                raise Stopped
            return super().recall(compute)

    whole, jobs = chosen("6x4", mu=0.3), 0
    for jobs in range(1, 100):  # noqa: B007
        log = Brief(tmp_path / "log", "6x4")
        with suppress(Stopped):
            assert chosen("6x4", mu=0.3, log=log) == whole
            break
        log.save()
    assert 3 < jobs < 99
    (tmp_path / "log").write_bytes(b"PK damaged")
    assert chosen("6x4", mu=0.3, log=PilotLog(tmp_path / "log", "6x4")) == whole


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
