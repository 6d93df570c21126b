"""A whole search on all ranks: draw random fields, minimise from some, and check the worst."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

from hpcsubset.engines.choice import ENGINES
from hpcsubset.parallel.stop import Stop, stopping
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.world import world
from hpcsubset.search import folder
from hpcsubset.search.crew import Crew, member_gradient
from hpcsubset.search.descent import descend
from hpcsubset.search.meeting import SECONDS_BETWEEN, Meetings, work_in_crews
from hpcsubset.search.objective import Objective, objective_type
from hpcsubset.search.records import Descent
from hpcsubset.search.result import SearchResult
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import CHECKPOINT, SearchState
from hpcsubset.storage.lease import leased

_Task = Callable[[int, Objective, Meetings], None]


def run_search(
    settings: SearchSettings, progress: folder.Progress | None = None, *, stop: Stop | None = None
) -> SearchResult:
    """Collective. Rank 0 calls `progress(evaluations done, total)`.

    A `stop` that is given takes the place of the settings' wall time.
    """
    ranks = world()
    with ExitStack() as stack:
        stop = stop or stack.enter_context(stopping(settings.wall_time))
        isa = common_instruction_set(ranks, settings.isa)
        ranks.on_root(lambda: folder.prepare(settings))
        lease = stack.enter_context(leased(settings.output / CHECKPOINT, ranks))
        ledger = ranks.on_root(lambda: folder.read_ledger(settings))
        search = _Search(folder.Keeper(settings, ledger, lease, progress), settings, isa, stop)
        reason = search.draw_fields() or search.minimise() or search.check_the_worst()
        return SearchResult(settings, search.ledger, reason)


class _Search:
    """Each stage is collective, skips what the ledger holds, and returns any reason to stop."""

    def __init__(
        self, keeper: folder.Keeper, settings: SearchSettings, isa: str, stop: Stop
    ) -> None:
        self.ledger: SearchState = keeper.ledger
        self._keeper, self._settings, self._isa, self._stop = keeper, settings, isa, stop

    def draw_fields(self) -> str:
        def draw(number: int, objective: Objective, meetings: Meetings) -> None:
            meetings.news.add_draw(objective.draw(number))
            meetings.count_evaluation()

        numbers = range(self._settings.fields)
        return self._share(draw, [n for n in numbers if n not in self.ledger.draws])

    def minimise(self) -> str:
        begun, limit = self.ledger.descents, self._settings.evaluations

        def minimise_from(number: int, objective: Objective, meetings: Meetings) -> None:
            if not (descent := begun.get(number)):
                start = objective.draw(number)
                descent = Descent(start, start.ratio.value)
            meetings.news.descents[number] = descent
            afterwards = meetings.evaluations + descent.evaluations_left(limit)
            descend(descent, objective, limit, meetings.count_evaluation)
            meetings.evaluations = afterwards

        numbers = range(self._settings.starts)
        return self._share(
            minimise_from,
            [n for n in numbers if n not in begun or begun[n].evaluations_left(limit)],
        )

    def check_the_worst(self) -> str:
        worst = self.ledger.worst()

        def check(_: int, objective: Objective, meetings: Meetings) -> None:
            assert worst
            meetings.news.check = objective.check(worst)

        is_due = worst and worst.ratio.sign < 0 and not self.ledger.check
        return self._share(check, [0] if is_due else [])

    def _share(self, task: _Task, numbers: Sequence[int]) -> str:
        """Deal the numbers out in turn: to single ranks, or to crews if ranks are left over."""
        if not numbers:
            return ""
        ranks, settings = world(), self._settings
        visits_members = ENGINES[settings.engine].visits_members
        in_crews = visits_members and member_gradient(settings.model, self._isa).items > 1
        crews = min(ranks.size, len(numbers)) if in_crews else ranks.size

        def work(own: int, crew: Crew, meetings: Meetings) -> None:
            objective = objective_type(settings)(settings, self._isa, crew)
            for number in numbers[own::crews]:
                task(number, objective, meetings)

        self._keeper.begin_stage()
        interval = min(SECONDS_BETWEEN, settings.checkpoint_every)
        meetings = partial(Meetings, chair=self._keeper, stop=self._stop, interval=interval)
        reason = work_in_crews(ranks, crews, work, meetings)
        self.ledger = ranks.on_root(self._keeper.current_ledger)
        return reason
