from hypothesis import given
from hypothesis import strategies as st

from hpcsubset.runs.cost import Cost
from hpcsubset.runs.schedule import schedule

SECONDS = st.floats(0, 1e6)


@given(
    st.lists(
        st.builds(lambda *both: Cost(*both), SECONDS.map(lambda s: s + 1e-6), SECONDS), min_size=1
    ),
    st.integers(1, 40),
)
def test_every_chain_has_one_team_and_every_rank_has_work(costs, ranks):
    chains = {(0, number): cost for number, cost in enumerate(costs)}
    teams = schedule(chains, ranks)
    assert sum(team.ranks for team in teams) == ranks
    assert sorted(chain for team in teams for chain in team.chains) == sorted(chains)
    assert all(team.chains for team in teams)


def test_an_expensive_chain_has_a_rank_to_itself():
    costs = {(0, chain): Cost(1, 0) for chain in range(5)} | {(1, 0): Cost(6, 0)}
    assert [len(team.chains) for team in schedule(costs, 2)] == [1, 5]


def test_spare_ranks_go_where_there_is_work_to_share():
    costs = {(0, 0): Cost(900, 0), (1, 0): Cost(1, 300), (2, 0): Cost(1, 100)}
    assert [team.ranks for team in schedule(costs, 9)] == [1, 6, 2]
