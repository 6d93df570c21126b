"""The figures of `analyze --plot`: which are drawn, and those of a single point."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.beta.scan import BetaScan, find_beta_scans
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import (
    COLOURS,
    PAGE_WIDTH,
    SYMBOLS,
    figure,
    title,
)
from hpcsubset.analysis.observables import columns
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.analysis.scans import Scan, draw_scan, find_scans
from hpcsubset.analysis.tables import label
from hpcsubset.errors import InputError
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

_HISTORIES = (
    *("sign", "density", "imaginary_density", "condensate"),
    *("plaquette", "polyakov", "imaginary_polyakov"),
)
_MOST_CHAINS = 4
_MOST_BLOCKS = 1000


def draw_all(
    points: Sequence[tuple[PointRecord, PointAnalysis]],
    folder: Path,
    exact: str,
    progress: Callable[[float, float], None] | None = None,
) -> None:
    """First one figure for each scan, from the longest on, and then two for each point."""
    points = [pair for pair in points if pair[1].observables["sign"].value is not None]
    jobs = [
        partial(draw_scan, scan, folder / _stem(scan), exact) for scan in _scans_with_bands(points)
    ]
    for record, result in points:
        name = label(result.parameters)
        jobs.append(partial(_histories, record, result, folder / f"history_{name}"))
        jobs.append(partial(_distribution, record, folder / f"ratio_{name}"))
    for done, job in enumerate(jobs, 1):
        job()
        if progress:
            progress(done, len(jobs))


def draw_one(points: Sequence[tuple[PointRecord, PointAnalysis]], file: Path, exact: str) -> None:
    """The figure of the one scan that these points form."""
    started = [pair for pair in points if pair[1].observables["sign"].value is not None]
    _draw_only(list(_scans_with_bands(started)), file, exact)


def draw_reweighted(
    scans: Sequence[BetaScan], betas: Sequence[float], target: Path, exact: str, *, is_file: bool
) -> None:
    """The runs of each scan, with a band that reaches these betas too."""
    drawn = [
        Scan("beta", [analyze_point(point, exact=exact) for point in scan.points], scan, betas)
        for scan in scans
        if scan.points
    ]
    if is_file:
        _draw_only(drawn, target, exact)
    else:
        for scan in drawn:
            draw_scan(scan, target / _stem(scan), exact)


def _draw_only(scans: Sequence[Scan], file: Path, exact: str) -> None:
    if not scans:
        raise InputError(f"no step has been measured yet, so there is nothing to draw in {file}")
    if len(scans) > 1:
        raise InputError(
            f"the points form {len(scans)} scans, and {file} holds one: choose it with --select, "
            "or name a folder"
        )
    draw_scan(scans[0], file.with_suffix(""), exact, [file.suffix.removeprefix(".")])


def _stem(scan: Scan) -> str:
    return f"against_{scan.axis}_{label(scan.parameters())}"


def _scans_with_bands(points: Sequence[tuple[PointRecord, PointAnalysis]]) -> Iterator[Scan]:
    """A scan in beta gets a band if its runs can be pooled."""
    records = {id(result): record for record, result in points}
    for scan in find_scans([result for _, result in points]):
        own = [(records[id(result)], ()) for result in scan.results if scan.axis == "beta"]
        pooled = max(find_beta_scans(own), key=lambda each: len(each.betas), default=None)
        yield scan._replace(pooled=pooled if pooled and len(pooled.betas) > 1 else None)


def _histories(record: PointRecord, result: PointAnalysis, stem: Path) -> None:
    """Each step's term of the mean, which is its column over the mean sign."""
    names = [name for name in _HISTORIES if result.observables.get(name, Estimate()).varies] or [
        "sign"
    ]
    if result.sign_lower_bound is not None:  # its error is a bound, and its history is flat
        names = names[1:] or names
    width = math.ceil(max(map(len, columns(record, "sign"))) / _MOST_BLOCKS)
    first = columns(record, "step")[0][0]
    with figure(stem, PAGE_WIDTH, 0.8 + 1.05 * len(names)) as canvas:
        panels = canvas.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(panels, names, strict=True):
            scale = 1.0 if name == "sign" else result.observables["sign"].value or 1.0
            for number, column in enumerate(columns(record, name)[:_MOST_CHAINS]):
                steps, means = _blocks(column / scale, width, first)
                marker = "." if len(steps) < 50 else None
                axes.plot(steps, means, marker=marker, lw=0.5, alpha=0.85, label=f"chain {number}")
            if (value := result.observables[name].exact) is not None:
                axes.axhline(value, color="black", linestyle="--", lw=0.9, label="exact")
            axes.set_ylabel(SYMBOLS[name])
            axes.margins(x=0)
        panels[-1].set_xlabel("step" if width == 1 else f"step (means over {width} steps)")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        panels[0].set_title(title(record.parameters()), loc="left")
        lines = {str(line.get_label()): line for axes in panels for line in axes.lines}
        if len(lines) > 1:
            panels[0].legend(
                handles=list(lines.values()),
                loc="lower right",
                bbox_to_anchor=(1, 1),
                ncols=len(lines),
                borderaxespad=0,
                columnspacing=1,
                handlelength=1.5,
            )
        canvas.align_ylabels()


def _blocks(column: Reals, width: int, first_step: float) -> tuple[Reals, Reals]:
    """The middle step and the mean of each whole block."""
    whole = len(column) // width * width
    steps = first_step + np.arange(whole)
    return steps.reshape(-1, width).mean(axis=1), column[:whole].reshape(-1, width).mean(axis=1)


def _distribution(record: PointRecord, stem: Path) -> None:
    """Of Re sigma / abs_mean, which an engine that visits no members does not give."""
    ratios = np.concatenate([np.empty(0), *columns(record, "ratio")])
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios):
        return
    low, high = min(0.0, ratios.min()), max(0.0, ratios.max())
    bins = np.clip(2 * len(ratios) ** (1 / 3), 5, 80)
    width = max(np.ptp(ratios) / bins, (high - low or 1.0) / 150)
    edges = width * np.arange(math.floor(low / width), math.floor(high / width) + 2)  # one is 0
    with figure(stem) as canvas:
        axes = canvas.subplots()
        for part, colour, name in (
            (ratios[ratios >= 0], COLOURS[0], "positive"),
            (ratios[ratios < 0], COLOURS[1], "negative"),
        ):
            heights = np.histogram(part, edges)[0] / (len(ratios) * width)
            axes.stairs(heights, edges, fill=True, color=colour, label=f"{name}: {len(part):,}")
        axes.axvline(0, ymax=0.8, color="black", lw=0.6)
        axes.set_xlabel(r"$\mathrm{Re}\,\sigma\,/\,\overline{|w|}$")
        axes.set_ylabel("probability density")
        axes.margins(y=0.3)
        axes.set_title(title(record.parameters()), wrap=True)
        axes.legend(loc="upper center", ncols=2, handlelength=1, columnspacing=1)
