"""The figures of one point, which show whether its chains can be trusted."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.signal import correlate

from hpcsubset.analysis.observables import chains_with, columns, step_plaquettes
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.thermalisation import WINDOW
from hpcsubset.display.names import label
from hpcsubset.display.style import (
    COLOURS,
    COLUMN_WIDTH,
    DASHES,
    GREY,
    PAGE_WIDTH,
    SYMBOLS,
    Drawing,
    plain,
    title,
)
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import ChainRecord

_HISTORIES = ("plaquette", "density", "imaginary_density", "polyakov", "sign")
_MOST_CHAINS = 8  # in the histories, but one of each file at least
_MOST_BLOCKS = 1000


def point_drawings(result: PointAnalysis) -> Iterator[Drawing]:
    (record,), name = result.sources, label(result.parameters)
    name += f"_{Path(result.file).stem}_{result.chain}" if result.file else ""
    yield Drawing(f"history_{name}", partial(_history_figure, result))
    ratios = np.concatenate([np.empty(0), *columns(record, "ratio")])
    if len(ratios := ratios[np.isfinite(ratios)]):
        yield Drawing(f"ratio_{name}", partial(_distribution, ratios, title(result.parameters)))


def _history_figure(result: PointAnalysis, canvas: Figure, is_wide: bool) -> None:
    """The histories, and below them the histogram of the first and the autocorrelations of all."""
    chains = chains_with(result.sources[0], "sign")
    varying = {name for name, each in result.observables.items() if each.varies}
    if result.sign_lower_bound is not None:  # its error is a bound, and its history is flat
        varying.discard("sign")
    names = [name for name in _HISTORIES if name in varying] or ["sign"]
    groups: dict[str, list[ChainRecord]] = defaultdict(list)
    for chain in chains:
        start = Path(chain.origin.start).name
        groups[plain(f"{chain.origin.file}, {start} start").removeprefix(", ")].append(chain)
    each_group = max(_MOST_CHAINS // len(groups), 1)
    width = math.ceil(max(chain.steps for chain in chains) / _MOST_BLOCKS)
    grid = canvas.add_gridspec(len(names) + 1, 2, height_ratios=[*[1] * len(names), 1.3])
    for row, name in enumerate(names):
        axes = canvas.add_subplot(grid[row, :], sharex=canvas.axes[0] if row else None)
        for index, (group, own) in enumerate(groups.items()):
            for chain in (each for each in own[:each_group] if name in each.history):
                steps, means = (
                    _block_means(x, width) for x in (chain.history["step"], _steps(chain, name))
                )
                look: dict[str, Any] = {
                    "marker": "." if len(steps) < 50 else None,
                    "lw": 0.5,
                    "alpha": 0.8,
                }
                axes.plot(steps, means, color=COLOURS[index % len(COLOURS)], label=group, **look)
        axes.set_ylabel(_symbol(result, name).replace(" $", "\n$", 1))
        axes.tick_params(labelbottom=name == names[-1])
        axes.margins(x=0)
    axes.set_xlabel("step" if width == 1 else f"step (means over {width} steps)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    entries = {
        text: line
        for each in canvas.axes
        for line, text in zip(*each.get_legend_handles_labels(), strict=True)
    }
    shown = sum(len(own[:each_group]) for own in groups.values())
    remark = f"the histories show {shown} of {len(chains)} chains" if shown < len(chains) else None
    across = 3 if is_wide else 1
    canvas.legend(entries.values(), entries, loc="outside lower center", ncols=across, title=remark)
    _histogram(canvas.add_subplot(grid[-1, 0]), groups, names[0], _symbol(result, names[0]))
    _autocorrelations(canvas.add_subplot(grid[-1, 1]), result, chains, names)
    height = 2.6 + 0.9 * len(names) + 0.17 * math.ceil(len(groups) / across)
    canvas.set_size_inches(PAGE_WIDTH if is_wide else COLUMN_WIDTH, height)
    canvas.suptitle(title(result.parameters), wrap=True)


def _steps(chain: ChainRecord, name: str) -> Reals:
    """The plaquette itself, where a history has it, or else the column, which has the sign."""
    history = chain.history
    if name != "plaquette":
        return history[name]
    own = history.get("phase_quenched_plaquette")
    return step_plaquettes(history["sign"], history[name]) if own is None else own


def _symbol(result: PointAnalysis, name: str) -> str:
    has_sign = any(np.ptp(signs) > 1e-9 for signs in columns(result.sources[0], "sign"))
    return SYMBOLS[name] + r" $\times$ sign" * (has_sign and name not in ("plaquette", "sign"))


def _block_means(column: Reals, width: int) -> Reals:
    return np.asarray(column[: len(column) // width * width].reshape(-1, width).mean(axis=1))


def _histogram(
    axes: Axes, groups: Mapping[str, Sequence[ChainRecord]], name: str, symbol: str
) -> None:
    """Of all chains. Two peaks show two phases."""
    found = [
        np.concatenate([[], *(_steps(c, name) for c in own if name in c.history)])
        for own in groups.values()
    ]
    found = [each[np.isfinite(each)] for each in found]
    every = np.concatenate(found)
    edges = np.histogram_bin_edges(every.round(12), int(np.clip(2 * len(every) ** (1 / 3), 5, 60)))
    for index, own in enumerate(found):
        heights = np.histogram(own, edges)[0] / np.diff(edges) / max(len(own), 1)
        axes.stairs(
            heights, edges, color=COLOURS[index % len(COLOURS)], ls=DASHES[index % len(DASHES)]
        )
    axes.set(xlabel=symbol, ylabel="probability density")


def _autocorrelations(
    axes: Axes, result: PointAnalysis, chains: Sequence[ChainRecord], names: Sequence[str]
) -> None:
    tau = max(result.observables[name].tau_int or 0.5 for name in names)
    lags = min(max(round(WINDOW * tau), 10), max(chain.steps for chain in chains) // 2 + 1)
    for index, name in enumerate(names):
        own = [_steps(chain, name) for chain in chains if name in chain.history]
        mean, sums, pairs = np.concatenate(own).mean(), np.zeros(lags), np.zeros(lags)
        for steps in own:
            products = correlate(steps - mean, steps - mean)[len(steps) - 1 :][:lags]
            sums[: len(products)] += products
            pairs[: len(products)] += len(steps) - np.arange(len(products))
        if sums[0] > 0:
            function = sums / np.maximum(pairs, 1) * pairs[0] / sums[0]
            look: dict[str, Any] = {
                "color": GREY if index else "black",
                "ls": DASHES[index % len(DASHES)],
            }
            axes.plot(function, lw=0.8, label=name.replace("_", " "), **look)
    axes.axhline(0, color=GREY, lw=0.4)
    axes.set(xlabel="distance in steps", ylabel="autocorrelation")
    axes.margins(x=0)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7, handlelength=1.8, labelspacing=0.2)


def _distribution(ratios: Reals, name: str, canvas: Figure, is_wide: bool) -> None:
    """Of Re sigma / abs_mean, which an engine that visits no members does not give."""
    low, high = min(0.0, ratios.min()), max(0.0, ratios.max())
    bins = np.clip(2 * len(ratios) ** (1 / 3), 5, 80)
    width = max(np.ptp(ratios) / bins, (high - low or 1.0) / 150)
    edges = width * np.arange(math.floor(low / width), math.floor(high / width) + 2)  # one is 0
    canvas.set_size_inches(COLUMN_WIDTH, 2.5)
    axes = canvas.subplots()
    for part, colour, side in (
        (ratios[ratios >= 0], COLOURS[0], "positive"),
        (ratios[ratios < 0], COLOURS[1], "negative"),
    ):
        heights = np.histogram(part, edges)[0] / (len(ratios) * width)
        axes.stairs(heights, edges, fill=True, color=colour, label=f"{side}: {len(part):,}")
    axes.axvline(0, ymax=0.8, color="black", lw=0.6)
    axes.set_xlabel(r"$\mathrm{Re}\,\sigma\,/\,\overline{|w|}$")
    axes.set_ylabel("probability density")
    axes.margins(y=0.3)
    axes.set_title(name, wrap=True)
    axes.legend(loc="upper center", ncols=2, handlelength=1, columnspacing=1)
