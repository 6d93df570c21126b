"""Which figures a set of results gets. Importing this module loads matplotlib."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.display.line_figure import line_drawing
from hpcsubset.display.names import Result
from hpcsubset.display.point_figures import point_drawings
from hpcsubset.display.scan_figure import scan_drawing
from hpcsubset.display.scans import AXES, Scan
from hpcsubset.display.style import FORMATS, Drawing
from hpcsubset.errors import InputError


def main_drawing(
    results: Sequence[Result], names: Sequence[str], against: str | None, exact: str
) -> Drawing:
    """All results in one figure. By default its axis is the parameter with the most values."""
    if transitions := [each for each in results if isinstance(each, Transition)]:
        return line_drawing(transitions)
    points, betas = _points(results, against, exact)
    if not points:
        raise InputError("no step has been measured yet, so there is nothing to draw")
    axes = [against] if against else ["beta"] if betas else AXES
    scan = max((Scan(points, axis) for axis in axes), key=lambda each: each.length)
    return scan_drawing(scan, names, exact, betas)


def all_drawings(
    results: Sequence[Result], names: Sequence[str], against: str | None, exact: str
) -> list[Drawing]:
    """One for each parameter that is scanned, from the longest on, and those of each point."""
    points, betas = _points(results, against, exact)
    if not points or betas:
        is_empty = not points and not isinstance(results[0], Transition)
        return [] if is_empty else [main_drawing(results, names, against, exact)]
    scans: list[Scan] = []
    for axis in [against] if against else AXES[:-1]:
        parts = [points]
        if axis == "mu" and not against and Scan(points, axis).is_squared:
            parts = [[p for p in points if not getattr(p.model.mu, x)] for x in ("imag", "real")]
        scans += (Scan(part, axis) for part in parts)
    scans = [scan for scan in scans if scan.length > 1] or scans[:1]
    scans.sort(key=lambda scan: scan.length, reverse=True)
    own = (
        each for point in points if not point.reweighted_from_beta for each in point_drawings(point)
    )
    return [*(scan_drawing(scan, names, exact) for scan in scans), *own]


def save_all(
    drawings: Sequence[Drawing], folder: Path, progress: Callable[[float, float], None] | None
) -> None:
    for done, drawing in enumerate(drawings, 1):
        for suffix in FORMATS:
            drawing.save(folder / f"{drawing.stem}.{suffix}")
        if progress:
            progress(done, len(drawings))


def _points(
    results: Sequence[Result], against: str | None, exact: str
) -> tuple[list[PointAnalysis], list[float]]:
    """Against beta, what was reweighted is a band through its runs, which must reach its betas."""
    points = [each for each in results if isinstance(each, PointAnalysis)]
    reweighted = [
        each for each in points if each.reweighted_from_beta and against in (None, "beta")
    ]
    runs = {id(record): record for each in reweighted for record in each.sources}
    if reweighted:
        points = [each for each in points if not each.reweighted_from_beta]
        points += (analyze_point(record, exact=exact) for record in runs.values())
    started = [each for each in points if each.observables["sign"].value is not None]
    return started, [each.model.beta for each in reweighted]
