"""The benchmark's figure. Loads matplotlib."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, ScalarFormatter

from hpcsubset.bench.errors import TimeToError
from hpcsubset.bench.suite import MU, Results
from hpcsubset.bench.tables import engine_label
from hpcsubset.display.style import COLOURS, COLUMN_WIDTH, MARKERS, figure
from hpcsubset.physics.lattice import Lattice


def draw(results: Results, stem: Path) -> None:
    """A panel for each part that has one and was measured."""
    errors = [each for each in results.time_to_error if each.seconds]
    found = [
        (_against_volume, [each for each in errors if not each.beta]),
        (_against_beta, [each for each in errors if each.beta]),
        (_members, results.member_times),
        (_strip, results.strip),
        (_scaling, results.scaling or results.forecasts),
        (_proposals, results.proposals),
    ]
    panels = [panel for panel, data in found if data]
    if not panels:
        return
    columns, rows = min(2, len(panels)), (len(panels) + 1) // 2
    with figure(stem, COLUMN_WIDTH * columns, 2.7 * rows) as canvas:
        for place, panel in enumerate(panels, 1):
            panel(canvas.add_subplot(rows, columns, place), results)


def _against_volume(axes: Axes, results: Results) -> None:
    times = [each for each in results.time_to_error if not each.beta]
    volumes = [Lattice.parse(each.lattice).volume for each in times]
    _times_to_error(axes, volumes, times)
    axes.set_xticks(volumes, [each.lattice for each in times])
    axes.set(xlabel="lattice, placed by its volume", title=rf"$\beta = 0$, $\mu = {MU}$, $m = 0$")


def _against_beta(axes: Axes, results: Results) -> None:
    lattice = results.time_to_error[-1].lattice
    times = [each for each in results.time_to_error if each.lattice == lattice]
    _times_to_error(axes, [each.beta for each in times], times)
    axes.set(xlabel=r"$\beta$", title=rf"{lattice}, $\mu = {MU}$, $m = 0$")


def _times_to_error(axes: Axes, places: Sequence[float], times: list[TimeToError]) -> None:
    plain = [each.plain_seconds or math.nan for each in times]
    axes.semilogy(places, plain, "s--", color=COLOURS[1], label="plain reweighting")
    auto = [each.seconds or math.nan for each in times]
    axes.semilogy(places, auto, "o-", color=COLOURS[0], label="--subset auto")
    axes.set(ylabel="core seconds to 1% on the density")
    axes.legend()


def _members(axes: Axes, results: Results) -> None:
    times = [time for time in results.member_times if not time.beta]
    for number, label in enumerate(dict.fromkeys(map(engine_label, times))):
        for massive in (False, True):
            own = [t for t in times if engine_label(t) == label and bool(t.mass) == massive]
            axes.plot(
                [time.lattice for time in own],
                [time.ns_per_member for time in own],
                MARKERS[number] + (":" if massive else "-"),
                color=COLOURS[number],
                markerfacecolor="white" if massive else COLOURS[number],
                label=None if massive else label,
            )
    axes.set(yscale="log", ylabel="ns per member", title="One core; open symbols: $m > 0$")
    axes.set_ylim(top=30 * max(time.ns_per_member for time in times))
    axes.tick_params("x", labelrotation=30)
    axes.legend(ncols=3, loc="upper left", columnspacing=0.8, handlelength=1.2)


def _strip(axes: Axes, results: Results) -> None:
    for number, (mass, beta) in enumerate(dict.fromkeys((t.mass, t.beta) for t in results.strip)):
        own = [time for time in results.strip if (time.mass, time.beta) == (mass, beta)]
        axes.loglog(
            [time.nt for time in own],
            [1e3 * time.seconds for time in own],
            MARKERS[number] + "-",
            label=rf"$m = {mass:g}$, $\beta = {beta:g}$",
        )
    axes.set(xlabel="$N_t$", ylabel="ms per weight", title=r"The strip engine on $N_t \times 2$")
    _plain_ticks(axes, {time.nt for time in results.strip})
    axes.set_ylim(top=4e3 * max(time.seconds for time in results.strip))
    axes.legend(ncols=2, loc="upper left", columnspacing=0.8, handlelength=1.2)


def _scaling(axes: Axes, results: Results) -> None:
    curves: dict[tuple[str, str], dict[int, float]] = {}
    for s in results.scaling:
        curves.setdefault((f"{s.lattice} {s.work}", "o-"), {})[s.ranks] = s.speedup / s.ranks
    for f in results.forecasts:
        if f.observables:
            curves.setdefault((f"{f.lattice} step, model", "--"), {})[f.ranks] = f.efficiency
    for (label, style), curve in curves.items():
        axes.semilogx(list(curve), list(curve.values()), style, label=label)
    axes.set(xlabel="ranks", ylabel="efficiency", ylim=(0, 1.1), title="Scaling")
    _plain_ticks(axes, {ranks for curve in curves.values() for ranks in curve})
    axes.legend(loc="lower left")


def _proposals(axes: Axes, results: Results) -> None:
    rates = results.proposals
    axes.barh(
        [f"{rate.proposal}, {rate.updates or 'tuned'}".replace("-", "-\n") for rate in rates],
        [rate.samples_per_second for rate in rates],
        xerr=[rate.samples_per_second * rate.tau_error / rate.tau_int for rate in rates],
    )
    axes.invert_yaxis()
    axes.set(xlabel="independent samples per second", title="Proposal and link updates, 4x2x2")
    axes.set_xlim(left=0)


def _plain_ticks(axes: Axes, places: set[int]) -> None:
    axes.set_xticks(sorted(places))
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_locator(NullLocator())
