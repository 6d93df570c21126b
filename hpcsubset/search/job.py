"""A whole search on all ranks: draw random fields, minimise from some, and check the worst."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.teams import Progress, Teamwork
from hpcsubset.parallel.world import world
from hpcsubset.search import folder
from hpcsubset.search.descent import descend
from hpcsubset.search.objective import Objective, objective_type
from hpcsubset.search.result import SearchResult
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import Descent, SearchState

# Does one field or start: it reads the search's state, and adds to this rank's findings.
_Stage = Callable[[int, Objective, SearchState, SearchState], None]


def run_search(
    settings: SearchSettings, progress: Progress | None = None, *, stop: Stop | None = None
) -> SearchResult:
    """Collective. Rank 0 calls `progress(evaluations done, total)`.

    A `stop` that is given takes the place of the settings' wall time.
    """
    ranks = world()
    with ExitStack() as stack:
        stop = stop or stack.enter_context(stopping(settings.wall_time))
        isa = common_instruction_set(ranks, settings.isa)
        check = partial(folder.stored_state, settings)
        lease = stack.enter_context(folder.folder_of(settings).claimed(ranks, check))
        state = ranks.on_root(lambda: folder.open_state(settings))
        teamwork = Teamwork(ranks, stop, settings.checkpoint_every)
        while True:
            stage, numbers = _next_stage(settings, state)
            show = _progress_from(state, settings, progress if ranks.rank == 0 else None)
            if teamwork.reason or not numbers:
                return SearchResult(settings, state, teamwork.reason if numbers else "")
            findings = SearchState()
            with teamwork.until_checkpoint(_teams(numbers, ranks.size), show) as team:
                objective = objective_type(settings)(settings, isa, team)
                for number in team.tasks:
                    stage(number, objective, state, findings)
                    team.pause()
            for each in ranks.allgather(findings):
                state.take_in(each)
            ranks.on_root(partial(folder.write_checkpoint, settings, state, lease))


def _next_stage(settings: SearchSettings, state: SearchState) -> tuple[_Stage, list[int]]:
    """The first that has work left, with the numbers of that work."""
    if fields := [n for n in range(settings.fields) if n not in state.draws]:
        return _draw, fields
    begun, limit = state.descents, settings.evaluations
    starts = range(settings.starts)
    if left := [n for n in starts if n not in begun or begun[n].evaluations_left(limit)]:
        return _minimise, left
    worst = state.worst()
    return _check, [0] if worst and worst.ratio.sign < 0 and not state.check else []


def _draw(number: int, objective: Objective, state: SearchState, findings: SearchState) -> None:
    findings.add_draw(objective.draw(number))
    objective.team.done += 1


def _minimise(number: int, objective: Objective, state: SearchState, findings: SearchState) -> None:
    team, limit = objective.team, objective.settings.evaluations
    if not (descent := state.descents.get(number)):
        start = objective.draw(number)
        descent = Descent(start, start.ratio.value)
    findings.descents[number] = descent
    afterwards = team.done + descent.evaluations_left(limit)

    def count_evaluation() -> None:
        team.done += 1

    descend(descent, objective, limit, count_evaluation)
    team.done = afterwards


def _check(number: int, objective: Objective, state: SearchState, findings: SearchState) -> None:
    worst = state.worst()
    findings.check = worst and objective.check(worst)


def _teams(numbers: list[int], ranks: int) -> list[tuple[int, list[int]]]:
    """Deal the numbers out in turn: to single ranks, or to larger teams if ranks are left over."""
    count = min(ranks, len(numbers))
    return [(len(range(team, ranks, count)), numbers[team::count]) for team in range(count)]


def _progress_from(
    state: SearchState, settings: SearchSettings, progress: Progress | None
) -> Callable[[float], None]:
    """Show what `state` holds, and return the function that shows the evaluations made since."""
    limit = settings.evaluations  # a converged start counts as all of its evaluations
    left = [descent.evaluations_left(limit) for descent in state.descents.values()]
    before = len(state.draws) + limit * len(left) - sum(left)

    def show(since: float) -> None:
        if progress:
            progress(before + since, settings.fields + settings.starts * limit)

    show(0)
    return show
