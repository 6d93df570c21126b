"""What a transition job would cost at least, from a short measurement here. Writes nothing."""

import math
from dataclasses import replace

from hpcsubset.inputs.options import Given
from hpcsubset.parallel.world import world
from hpcsubset.phase_diagram.logbook import settings_for
from hpcsubset.phase_diagram.rounds import Planner
from hpcsubset.phase_diagram.settings import RUN_FILE
from hpcsubset.runs import dry_run as runs
from hpcsubset.runs.settings import RunSettings
from hpcsubset.storage.runs.run_file import read_run


def dry_run(given: Given) -> runs.Forecast:
    """Collective. One point stands for each scan that has work left, with all of its steps."""
    ranks = world()

    def stand_ins() -> RunSettings:
        is_named = "output" in given or given.get("resume")
        settings, logbook = settings_for(given, ignore_output=not is_named)
        planner = Planner(settings, ranks.size)
        if is_named and (path := settings.output / RUN_FILE).exists():
            planner.take(read_run(path).points)
        needs = [need for need in planner.needs(logbook) if need.wishes]
        chains, points = math.ceil(ranks.size / max(len(needs), 1)), []
        for need in needs:
            wishes = sorted(need.wishes, key=lambda wish: wish.point.model.beta)
            point, steps = wishes[len(wishes) // 2].point, math.ceil(need.more_steps / chains)
            points.append(replace(point, chains=chains, steps=max(steps, 1)))
        return settings.of_round(tuple(points))

    if not (settings := ranks.on_root(stand_ins)).points:
        return runs.Forecast((), 0.0, 1, 0.0, ranks.size, 0.0)
    forecast = runs.dry_run(settings, ignore_output=True)
    bounds = (replace(p, needed=p.needed._replace(is_lower_bound=True)) for p in forecast.points)
    return replace(forecast, points=tuple(bounds))
