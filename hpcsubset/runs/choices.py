"""What a job chooses for a planned run: each pilot's subset, and then the numbers of chains.

A choice follows from its own point's request. None is ever made twice, or passed on to another.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.world import Communicator
from hpcsubset.runs.pilot import choose_subset
from hpcsubset.runs.pilot_log import PilotLog, log_path
from hpcsubset.runs.plan import history_columns
from hpcsubset.runs.rank_use import with_chains
from hpcsubset.runs.settings import SCANNED, RunSettings
from hpcsubset.sampling.proposals.base import Poll
from hpcsubset.storage.runs.description import Description, Point, Request
from hpcsubset.storage.runs.recovery import RunIndex
from hpcsubset.storage.runs.status import Standing
from hpcsubset.version import VERSION


class _Stopped(Exception):
    pass


def pilots(
    run: Description, path: Path | None, ranks: Communicator, isa: str, stop: Stop
) -> Iterator[dict[int, Point]]:
    """Collective: the points whose pilots have ended, one for each rank at a time, until a stop.

    The others leave their logs beside the run file at this `path`, if there is one.
    """

    def poll() -> None:
        if stop.reason():
            raise _Stopped

    def choose(numbers: list[int]) -> dict[int, Point]:
        if ranks.rank < len(numbers):
            request = run.points[number := numbers[ranks.rank]]
            title = f"{VERSION} {request.as_asked() | {'steps': 0, 'chains': 0}}"
            log = PilotLog(path and log_path(path, number), title, run.checkpoint_every)
            with suppress(_Stopped):
                return {number: _after_pilot(request, isa, poll, log)}
            log.save()
        return {}

    waiting = run.waiting
    for first in range(0, len(waiting), ranks.size):
        numbers = waiting[first : first + ranks.size]
        found = ranks.on_each(partial(choose, numbers))
        chosen = {number: point for each in found for number, point in each.items()}
        yield chosen
        if path and ranks.rank < len(numbers) and numbers[ranks.rank] in chosen:
            log_path(path, numbers[ranks.rank]).unlink(missing_ok=True)
        if len(chosen) < len(numbers):
            return


def _after_pilot(request: Request, isa: str, poll: Poll, log: PilotLog) -> Point:
    is_open = "ensemble" in request.automatic
    point = choose_subset(request, isa, poll, any_ensemble=is_open, log=log)
    return replace(point, automatic=request.automatic)


def with_choices(run: Description, chosen: dict[int, Point]) -> Description:
    points, columns = list(run.points), list(run.columns)
    for number, point in chosen.items():
        points[number], columns[number] = point, history_columns(point)
    return replace(run, points=tuple(points), columns=tuple(columns))


def choice_text(point: Point) -> str:
    ensemble = f"for the {point.options.ensemble} ensemble"
    return f"{ensemble}, auto chooses {point.model.subset}, {point.subset_reason}"


def place_text(point: Point) -> str:
    return ", ".join(f"{name} {getattr(point.model, name)}" for name in SCANNED)


def with_auto_chains(
    run: Description, stored: RunIndex | None, settings: RunSettings, ranks: int
) -> Description:
    """`run`, whose pilots have all ended, with the chains of `--chains auto`.

    A stored number grows only if auto is given again on more ranks, or for the first time. So a
    job that is merely requeued goes on with the same chains.
    """
    standings = _standings(run, stored)
    old = stored.description.points if stored else ()
    was_choosing = stored is not None and stored.description.waiting
    has_more_ranks = stored is not None and ranks > stored.description.jobs[-1].ranks

    def is_open(number: int) -> bool:
        if number >= len(old) or (was_choosing and not any(standings[number].lengths)):
            return True
        return settings.adds_chains and (has_more_ranks or "chains" not in old[number].automatic)

    numbers = {n for n, each in enumerate(run.points) if "chains" in each.automatic and is_open(n)}
    return replace(run, points=with_chains(run.settled, numbers, standings, ranks))


def _standings(run: Description, stored: RunIndex | None) -> list[Standing]:
    if stored is None:
        return [Standing.of(point, [0] * point.chains, None) for point in run.points]
    return replace(stored, description=run).standings()
