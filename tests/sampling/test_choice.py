import pytest

from hpcsubset.errors import InputError
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.choice import needs_members, resolve


@pytest.mark.parametrize(
    ("asked", "engine", "proposal"),
    [("auto", "tree", "phase-quenched"), ("auto", "strip", "sweep"), ("plain", "strip", "plain")],
)
def test_the_engine_settles_a_proposal_that_is_left_open(asked, engine, proposal):
    assert resolve(ChainOptions(proposal=asked), engine).proposal == proposal


@pytest.mark.parametrize("name", ["ensemble", "proposal"])
def test_nothing_phase_quenched_runs_on_an_engine_without_the_mean_modulus(name):
    options = ChainOptions(**{name: "phase-quenched"})
    assert needs_members(options)
    with pytest.raises(InputError, match=f"phase-quenched {name}"):
        resolve(options, "strip")
