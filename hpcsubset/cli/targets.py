"""What `run` and `transition` say about their target errors."""

from collections.abc import Sequence

from hpcsubset.progress import ProgressMeter, note
from hpcsubset.runs.targets import TargetReport

_MOST_LISTED = 20


def show(meter: ProgressMeter, reports: Sequence[TargetReport]) -> None:
    """Add the error that is furthest from its target to the progress, or the longest search."""
    missing = [each for each in reports if not each.reached]
    meter.is_lower_bound = any(not each.trusted for each in missing)
    meter.remark = ""
    if missing:
        count = f"{len(reports) - len(missing)} of {len(reports)} targets reached; "
        worst = max(missing, key=lambda each: (each.excess, each.steps))
        meter.remark = (count if len(reports) > 1 else "") + _line(worst, reports)


def note_missed(reports: Sequence[TargetReport], *, is_finished: bool, quiet: bool) -> None:
    """A finished job names each target that it has missed, even if it is to be quiet."""
    missing = [each for each in reports if not each.reached]
    if not is_finished:
        missing = [each for each in missing if each.value is not None]
    if is_finished or not quiet:
        for each in missing[:_MOST_LISTED]:
            note(f"target not reached: {_line(each, reports)}")
        if (more := len(missing) - _MOST_LISTED) > 0:
            note(f"and {more} more targets, which --json lists")


def _line(report: TargetReport, reports: Sequence[TargetReport]) -> str:
    return f"{report.where}, {report}" if reports[-1].point else str(report)
