"""The figure of a scan: a panel for each observable, and a colour for each curve."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import OBSERVABLES
from hpcsubset.analysis.point import MIXED, PointAnalysis
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.display.names import SAMPLING, label
from hpcsubset.display.scans import Curve, Ends, Scan
from hpcsubset.display.style import (
    COLOURS,
    COLUMN_WIDTH,
    GREY,
    MARKERS,
    PAGE_WIDTH,
    PARAMETER_SYMBOLS,
    SYMBOLS,
    Drawing,
    draw_band,
    draw_crosses,
    draw_estimates,
    lattice_label,
    title,
)

_ON_REQUEST = ("number_susceptibility", "susceptibility", "polyakov_susceptibility")
_PANELS = (
    "pressure",
    "density",
    "imaginary_density",
    *_ON_REQUEST,
    "condensate",
    "plaquette",
    "polyakov",
)
_PANELS_IN_BETA = (
    "plaquette",
    "plaquette_susceptibility",
    *_ON_REQUEST,
    "condensate",
    "polyakov",
    *_PANELS,
)
_MOST_PANELS = 6  # unless the user names them
_UPPER_LIMIT = 2  # in standard errors
_SMALL_SIGN = 0.05  # below which a linear axis hides it

_LOOKS: dict[str, dict[str, Any]] = {  # of the lines and marks that all curves share
    "exact": {"lw": 0.7},
    "Taylor series, 8th order": {"lw": 0.7, "ls": (0, (4, 2))},
    "phase-quenched": {"lw": 0.8, "ls": ":"},
    "with a warning": {"marker": "o", "mfc": "white", "mew": 0.8, "ls": "none"},
    "not resolved": {"marker": "x", "mew": 0.8, "ls": "none"},
    f"upper limit ({_UPPER_LIMIT} errors)": {"marker": r"$\downarrow$", "ms": 7, "ls": "none"},
}
_EXACT, _SERIES, _QUENCHED, _DOUBTFUL, _, _LIMIT = _LOOKS


def scan_drawing(
    scan: Scan, names: Sequence[str], exact: str, further: Sequence[float] = ()
) -> Drawing:
    """`names` are the panels, if the user has chosen them. A band reaches the `further` betas."""
    painter = _Painter(scan, names, exact, further)
    axis = "imaginary_mu" if scan.is_imaginary and not scan.is_squared else scan.parameter
    return Drawing(f"against_{axis}_{label(painter.shared)}", painter.draw)


class _Painter:
    def __init__(
        self, scan: Scan, names: Sequence[str], exact: str, further: Sequence[float]
    ) -> None:
        self._scan, self._effort, self._further = scan, exact, further
        self._has_quenched = not names
        self._names = names or _usual_panels(scan)
        places = [each.place for each in scan.results]
        self.shared = {n: x for n, x in places[0].items() if all(each[n] == x for each in places)}
        self.shared.pop(scan.parameter, None)
        self._variants = [name for name in places[0] if name in (*SAMPLING, "file", "chain")]
        self._variants = [name for name in self._variants if name not in self.shared]
        self.shared |= {name: MIXED for name in self._variants if name in SAMPLING}
        # Where one curve or one point needs them, markers tell how the points were sampled.
        has_twins = any(len(set(curve.places)) < len(curve.places) for curve in scan.curves)
        if len(scan.curves) > 1 and not has_twins:
            self._variants = []
        self._markers = list(dict.fromkeys(map(self._variant, scan.results)))

    @cached_property
    def _bands(self) -> list[dict[str, dict[float, Estimate]]]:
        curves = self._scan.curves
        return [{name: each.band(name, self._further) for name in self._names} for each in curves]

    @cached_property
    def _ends(self) -> Ends:
        places = [x for curve in self._scan.curves for x in curve.places]
        places += (x for bands in self._bands for band in bands.values() for x in band)
        margin = 0.04 * (max(places) - min(places)) or 0.3
        return min(places) - margin, max(places) + margin

    @cached_property
    def _exact(self) -> list[dict[str, dict[float, float]]]:
        return [curve.exact(self._ends, self._effort) for curve in self._scan.curves]

    def draw(self, canvas: Figure, is_wide: bool) -> None:
        count = len(self._names)
        across = (2 if count == 4 else min(count, 3)) if is_wide else 1
        down = math.ceil(count / across)
        for number, name in enumerate(self._names):
            axes = canvas.add_subplot(down, across, number + 1)
            for index, curve in enumerate(self._scan.curves):
                self._draw_curve(axes, name, index, curve)
            if name == "sign":
                _sign_scale(axes, self._scan.results)
            axes.set_ylabel(
                SYMBOLS[name].replace(" $", "\n$") if across == 1 < down - 1 else SYMBOLS[name]
            )
            self._draw_axis(axes, is_top=number < across, is_bottom=number >= count - across)
        if self._scan.parameter == "mu":
            self._add_series(canvas)
        columns = 2 * across if across < 3 else 5
        entries = self._legend(canvas)
        if len(entries) > 1:
            place: dict[str, Any] = {"loc": "outside lower center", "columnspacing": 1.2}
            canvas.legend(entries.values(), entries, ncols=columns, handlelength=1.6, **place)
        height = (1.75 if is_wide or down < 4 else 7.2 / max(down, 6)) * down + 0.9
        height += 0.17 * math.ceil(len(entries) / columns)
        canvas.set_size_inches(PAGE_WIDTH if across > 1 else COLUMN_WIDTH, height)
        named = (
            self.shared if "sign" in self._names else self._scan.fixed(self._scan.results[0].model)
        )
        canvas.suptitle(title({n: x for n, x in named.items() if n in self.shared}), wrap=True)
        canvas.align_ylabels()

    def _colour(self, index: int) -> Any:
        count = len(self._scan.curves)
        return (
            COLOURS[index] if count <= len(COLOURS) else colormaps["viridis"](0.9 * index / count)
        )

    def _variant(self, result: PointAnalysis) -> str:
        return title({name: result.place[name] for name in self._variants}) or "subset ensemble"

    def _marker(self, index: int, variant: str) -> str:
        return MARKERS[(self._markers.index(variant) if self._variants else index) % len(MARKERS)]

    def _draw_curve(self, axes: Axes, name: str, index: int, curve: Curve) -> None:
        colour = self._colour(index)

        def data(name: str, results: Sequence[PointAnalysis]) -> dict[float, Estimate]:
            known = (each for each in results if name in each.observables)
            return {self._scan.place(each.model): each.observables[name] for each in known}

        if exact := self._exact[index].get(name):
            look: dict[str, Any] = (
                {}
                if self._scan.parameter in ("mu", "mass")
                else {"ls": "none", "marker": "_", "ms": 12}
            )
            _line(axes, exact, _EXACT, colour if self._scan.curves[1:] else "black", **look)
        if band := self._bands[index][name]:
            draw_band(axes, band, color=colour, label="reweighted")
        needs_sign = name == "sign" or name not in OBSERVABLES or OBSERVABLES[name].is_reweighted
        unresolved = [each for each in curve.results if needs_sign and _is_unresolved(each)]
        resolved = [each for each in curve.results if not (needs_sign and _is_unresolved(each))]
        for variant in self._markers:
            style = {
                "color": colour,
                "marker": self._marker(index, variant),
                "ls": "none",
                "mew": 0.8,
            }
            for is_doubtful in (False, True):
                own = (
                    r
                    for r in resolved
                    if (self._variant(r), bool(r.warnings_on(name))) == (variant, is_doubtful)
                )
                if found := data(name, list(own)):
                    face: dict[str, Any] = (
                        {"mfc": "white", "label": _DOUBTFUL}
                        if is_doubtful
                        else {"label": "measured"}
                    )
                    draw_estimates(axes, found, zorder=3, **style, **face)
        if (
            self._has_quenched
            and len(quenched := data(f"phase_quenched_{name}", curve.results)) > 1
        ):
            _line(axes, {x: float(quenched[x]) for x in sorted(quenched)}, _QUENCHED, colour)
        if name != "sign":
            draw_crosses(axes, list(data("sign", unresolved)), colour, index)
        elif unresolved:
            limits = {x: _upper_limit(sign) for x, sign in data("sign", unresolved).items()}
            _line(axes, limits, _LIMIT, colour, clip_on=False)

    def _add_series(self, canvas: Figure) -> None:
        """Last, since a series that diverges must not set the range."""
        for axes, name in zip(canvas.axes, self._names, strict=True):
            for index, curve in enumerate(self._scan.curves):
                if series := curve.taylor_series(name, self._ends):
                    axes.set_ylim(axes.get_ylim())
                    _line(axes, series, _SERIES, self._colour(index))

    def _draw_axis(self, axes: Axes, *, is_top: bool, is_bottom: bool) -> None:
        """Where it has one meaning, mu/T stands above mu."""
        scan = self._scan
        axes.set(xlim=self._ends, xlabel=self._axis_name(scan.against) if is_bottom else None)
        axes.tick_params(labelbottom=is_bottom)
        if scan.parameter == "lattice":
            names = list(map(lattice_label, scan.lattices))
            axes.set_xticks(range(len(names)), names, rotation=45 if len(names) > 4 else 0)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        if is_top and scan.against == "mu" and len({each.nt for each in scan.lattices}) == 1:
            unit = scan.lattices[0].nt ** (1 + scan.is_squared)
            axes.tick_params(top=False)
            above = axes.secondary_xaxis("top", (lambda x: x * unit, lambda x: x / unit))
            above.set_xlabel(self._axis_name("mu/T"))

    def _axis_name(self, axis: str) -> str:
        symbol = r"\mu/T" if axis == "mu/T" else PARAMETER_SYMBOLS.get(axis, rf"\mathrm{{{axis}}}")
        if self._scan.is_squared:
            return f"$({symbol})^2$"
        return rf"$\mathrm{{Im}}\,{symbol}$" if self._scan.is_imaginary else f"${symbol}$"

    def _legend(self, canvas: Figure) -> dict[str, Any]:
        """The curves, then the markers, and then the kinds of lines that were drawn."""
        entries: dict[str, Any] = {}
        for index, curve in enumerate(self._scan.curves):
            own = {n: x for n, x in self._scan.fixed(curve.model).items() if n not in self.shared}
            name = title(own) or (
                "measured"
                if not own
                else "antiperiodic"
                if "boundary" in own
                else "1 staggered field"
            )
            look: dict[str, Any] = (
                {"lw": 4} if self._variants else {"marker": self._marker(index, ""), "ls": "none"}
            )
            if own or not self._variants:
                entries[name] = Line2D([], [], color=self._colour(index), **look)
        ink = GREY if self._scan.curves[1:] else COLOURS[0]
        for variant in self._markers if self._variants else ():
            entries[variant] = Line2D([], [], color=ink, marker=self._marker(0, variant), ls="none")
        drawn = {text for axes in canvas.axes for text in axes.get_legend_handles_labels()[1]}
        if "reweighted" in drawn:
            symbol = PARAMETER_SYMBOLS[self._scan.parameter].removeprefix("a")
            entries[f"reweighted in ${symbol}$"] = Patch(color=ink, alpha=0.35, lw=0)
        for name, look in ((name, look) for name, look in _LOOKS.items() if name in drawn):
            entries[name] = Line2D([], [], color="black" if name == _EXACT else ink, **look)
        return entries


def _usual_panels(scan: Scan) -> list[str]:
    varying = {name for r in scan.results for name, each in r.observables.items() if each.varies}
    order = _PANELS_IN_BETA if scan.parameter == "beta" else _PANELS
    names = [name for name in dict.fromkeys(order) if name in varying]
    if len(scan.results) == 1:  # which says little, unless it stands beside a curve
        names = names[:2]
    has_sign = "sign" in varying and any(result.model.mu.real for result in scan.results)
    return names[: _MOST_PANELS - has_sign] + ["sign"] * (has_sign or not names)


def _line(
    axes: Axes, points: Mapping[float, float], kind: str, colour: Any, **changes: Any
) -> None:
    axes.plot([*points], [*points.values()], color=colour, label=kind, **_LOOKS[kind] | changes)


def _is_unresolved(result: PointAnalysis) -> bool:
    sign = result.observables["sign"]
    return sign.error is not None and not is_resolved(sign)


def _upper_limit(sign: Estimate) -> float:
    return max(float(sign), 0) + _UPPER_LIMIT * (sign.error or 0)


def _sign_scale(axes: Axes, results: Sequence[PointAnalysis]) -> None:
    """One that hides no point."""
    signs = [(each.observables["sign"], _is_unresolved(each)) for each in results]
    lows = [_upper_limit(x) if is_limit else float(x) - (x.error or 0) for x, is_limit in signs]
    if 0 < np.nanmin(lows) < _SMALL_SIGN:
        axes.set_yscale("log")
    else:
        axes.update_datalim([(0, 0), (0, 1)], updatex=False)
        axes.autoscale_view()
