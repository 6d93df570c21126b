"""What `--dry-run` prints, for `run` and `transition`."""

from hpcsubset.physics.subsets import MAX_MEMBERS, Subset
from hpcsubset.progress import note
from hpcsubset.runs.choices import choice_text
from hpcsubset.runs.dry_run import Forecast, PointForecast
from hpcsubset.runs.plan import counted
from hpcsubset.runs.settings import SCANNED
from hpcsubset.text import print_json, span, table

_MOST_MEMBERS_IN_DIGITS = 3**19
_COLUMNS = ("subset", "members", "engine", "chains", "steps left", "per step", "in all")


def show(forecast: Forecast, *, is_json: bool) -> None:
    if forecast.waste:
        note(forecast.waste)
    if is_json:
        print_json(as_json(forecast))
    else:
        print(as_text(forecast))


def as_text(forecast: Forecast) -> str:
    rows: list[list[object]] = [["point", *SCANNED, *_COLUMNS]]
    remarks = []
    for number, each in enumerate(forecast.points):
        point, model = each.point, each.point.model
        physics = (getattr(model, name) for name in SCANNED)
        steps = f"at least {each.steps}" if each.needed.is_lower_bound else each.steps
        work = point.chains, steps, span(each.step_seconds), span(each.core_seconds)
        rows.append([number, *physics, model.subset, _members(model.subset), point.engine, *work])
        if remark := _remark(each):
            remarks.append(f"Point {number}: {remark}")
    more = " or more" if any(each.needed.is_lower_bound for each in forecast.points) else ""
    launched, suggested = counted(forecast.launched_ranks, "rank"), counted(forecast.ranks, "rank")
    totals = [
        ["Total:", f"{span(forecast.core_seconds)}{more} of one core"],
        ["As launched:", f"{span(forecast.launched_seconds)} on {launched}"],
        ["Suggested:", f"{span(forecast.seconds)} on {suggested}"],
    ]
    method = "Times are measured here, for one core. Steps count every chain, and the warm-up."
    if any("chains" in each.point.automatic for each in forecast.points):
        method += f"\nThe chains are those that auto takes on {launched}. More ranks may get more."
    blocks = [table(rows), "\n".join(remarks), f"{method}\n{table(totals)}"]
    return "\n\n".join(filter(None, blocks))


def as_json(forecast: Forecast) -> dict[str, object]:
    points = [
        {
            "parameters": each.point.model.parameters(),
            "members": members if members <= MAX_MEMBERS else None,
            "engine": each.point.engine,
            "chains": each.point.chains,
            "steps": each.steps,
            "step_seconds": each.step_seconds,
            "is_lower_bound": each.needed.is_lower_bound,
            "subset_reason": each.point.subset_reason or None,
            "seconds_to_one_percent": each.needed.percent_seconds,
        }
        for each in forecast.points
        for members in [each.point.model.subset.most_members]
    ]
    return {
        "points": points,
        "core_seconds": forecast.core_seconds,
        "ranks": forecast.ranks,
        "seconds": forecast.seconds,
    }


def _members(subset: Subset) -> str:
    if subset.has_draw:
        return f"up to {subset.most_members}"
    power = f"3^{len(subset.groups)}"
    return f"{power} = {subset.members}" if subset.members <= _MOST_MEMBERS_IN_DIGITS else power


def _remark(forecast: PointForecast) -> str:
    point, needed, parts = forecast.point, forecast.needed, []
    if point.subset_reason:
        parts.append(f"{choice_text(point)}.")
    if needed.percent_seconds is not None:
        parts.append(f"The density to 1% takes about {span(needed.percent_seconds)} of one core.")
    elif needed.remark:
        parts.append(f"The time to 1% on the density is unknown: {needed.remark}.")
    return "\n  ".join(parts)
