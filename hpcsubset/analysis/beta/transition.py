"""The transition that one scan in beta shows, or what to run if it shows none."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from itertools import pairwise
from typing import Any

from hpcsubset.analysis.beta.peak import Maximum, Slope, fisher_zero, grid, least
from hpcsubset.analysis.beta.pool import Pool
from hpcsubset.analysis.beta.scan import BetaScan, crossing_beta, next_beta, rounded_beta, width_at
from hpcsubset.analysis.estimates import Estimate, Fluctuations, table_line
from hpcsubset.analysis.observables import evaluated
from hpcsubset.analysis.point import as_typed, runs_of
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.physics.model import Model
from hpcsubset.text import heading

_AT_THE_PEAK = ("plaquette_susceptibility", "plaquette_binder", "sign")
_STEEPEST = {"beta_c_condensate": "condensate", "beta_c_polyakov": "polyakov"}
_FISHER_ZERO = ("fisher_zero_real", "fisher_zero_imaginary")
NAMES = ("beta_c", *_AT_THE_PEAK, *_STEEPEST, *_FISHER_ZERO)

FEWEST_PASSAGES = 40

_SIDES = {-1: "below", 1: "above"}
_PLATEAU = 2  # widths of the histogram, within which a true peak falls off


@dataclass(frozen=True)
class Transition:
    """The peak of one scan in beta. It prints as the table of `hpcsubset analyze --transition`.

    Attributes:
        model: The physics. Its beta and its subset are those of the first run.
        parameters: Those that the runs share. The subset is None if they have several.
        observables: An `Estimate` for "beta_c", where the susceptibility of the plaquette peaks;
            for "plaquette_susceptibility", "plaquette_binder" and "sign" there; for
            "beta_c_condensate" and "beta_c_polyakov", where these change fastest; and for
            "fisher_zero_real" and "fisher_zero_imaginary". Without a resolved peak, none has a
            value.
        warnings: Why there is no peak, or reasons to distrust it, each with its fix.
        notes: What else has no value, and why.
        betas: Those of the runs.
        steps: Those of all runs together.
        susceptibility: An `Estimate` for each beta of a grid. It has no value where the sign is not
            resolved or the runs do not overlap.
        runs: The file, seed, start, warm-up and release of its chains.
    """

    model: Model
    parameters: dict[str, object]
    observables: dict[str, Estimate]
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    betas: tuple[float, ...] = ()
    steps: int = 0
    susceptibility: dict[float, Estimate] = field(default_factory=dict)
    runs: list[dict[str, object]] = field(default_factory=list)

    @property
    def place(self) -> dict[str, object]:
        """What tells it from the other rows of a table."""
        return self.parameters

    def summary(self) -> dict[str, Any]:
        """This scan's entry in the JSON of `hpcsubset analyze --transition`."""
        return {
            "parameters": self.parameters,
            "betas": list(self.betas),
            "steps": self.steps,
            "observables": {
                name: {"value": each.value, "error": each.error}
                for name, each in self.observables.items()
            },
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "runs": self.runs,
        }

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def __repr__(self) -> str:
        lines = [heading(as_typed(self.parameters))]
        if self.betas:
            lines.append(f"  steps {self.steps}, at beta = {', '.join(map(str, self.betas))}")
        if any(each.value is not None for each in self.observables.values()):
            lines += (table_line(name, str(each)) for name, each in self.observables.items())
        lines += (f"  warning: {warning}" for warning in self.warnings)
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])


class PeakSearch:
    """The susceptibility of the plaquette along a scan, and the highest point that is known."""

    def __init__(self, scan: BetaScan) -> None:
        self.scan = scan
        self.slopes = [Slope(pool, "plaquette", grid(pool)) for pool in scan.pools()]
        found = [(slope, top) for slope in self.slopes if (top := slope.maximum)]
        best = max(found, key=lambda pair: pair[1].least_height, default=None)
        self.slope: Slope | None = best and best[0]
        self.maximum: Maximum | None = best and best[1]

    @cached_property
    def steeper_gap(self) -> tuple[float, float] | None:
        """Two runs without overlap, between which the plaquette is steeper than at the maximum."""
        rises = {}
        for low, high in pairwise(self.scan.pools()):
            first, last = float(low.betas[-1]), float(high.betas[0])
            ends = _sampled_plaquette(low, first), _sampled_plaquette(high, last)
            terms = list(zip((-1 / (last - first), 1 / (last - first)), ends, strict=True))
            rise = sum(factor * end.value for factor, end in terms)
            rises[first, last] = least(Fluctuations.of_function(rise, terms).estimate())
        gap = max(rises, key=rises.__getitem__, default=None)
        known = max(self.maximum.least_height, 0) if self.maximum else 0
        return gap if gap and rises[gap] > known else None

    @cached_property
    def beta_c(self) -> Fluctuations | None:
        if self.slope and self.maximum and self.maximum.is_peak and not self.steeper_gap:
            return self.slope.position(self.maximum.beta)
        return None

    def transition(self) -> Transition:
        scan, estimates = self.scan, dict.fromkeys(NAMES, Estimate())
        notes: list[str] = []
        if self.slope and self.beta_c:
            estimates |= self._at_the_peak(self.slope.pool, self.beta_c)
            absent = {name: column for name, column in _STEEPEST.items() if not scan.pools(column)}
            if absent:
                flag = f"--observables {','.join(absent.values())}"
                notes.append(f"for {' and '.join(absent)}, make the runs with {flag}")
            unknown = [name for name in (*_STEEPEST, _FISHER_ZERO[0]) if not estimates[name].error]
            unknown = [name for name in unknown if name not in absent]
            notes += (f"{name.removesuffix('_real')} is not resolved" for name in unknown)
            warnings = [
                *_few_passages(self.slope.pool, self.beta_c.value),
                *scan.doubts(self.beta_c),
            ]
        else:
            warnings = [self._why_no_peak()]
        curve = {
            place.beta: slope.heights.get(number, Estimate())
            for slope in self.slopes
            for number, place in enumerate(slope.places)
        }
        return Transition(
            scan.model,
            scan.parameters,
            estimates,
            (*scan.warnings, *warnings, *lattice_warning(scan.model)),
            tuple(notes),
            scan.betas,
            scan.steps,
            curve,
            runs_of(scan.points),
        )

    def _at_the_peak(self, pool: Pool, beta_c: Fluctuations) -> dict[str, Estimate]:
        """A value at beta_c also moves with it."""
        assert self.slope is not None
        beta, step = beta_c.value, 1e-3 * width_at(pool, beta_c.value)
        found = {"beta_c": beta_c.estimate()}
        for name in _AT_THE_PEAK:
            here = evaluated(name, pool.points, pool.ratio_at(beta))
            slope = (
                evaluated(name, pool.points, pool.ratio_at(beta + step)).value - here.value
            ) / step
            found[name] = Fluctuations.of_function(
                here.value, [(1, here), (slope, beta_c)]
            ).estimate()
        for name, column in _STEEPEST.items():
            if own := self.scan.pool_at(beta, column)[0]:
                steepness = Slope(own, column, self.slope.places if own is pool else grid(own))
                if (top := steepness.maximum) and top.is_peak:
                    found[name] = steepness.position(top.beta).estimate()
        count = self.scan.model.lattice.plaquette_count
        if zero := fisher_zero(pool, beta, count * self.slope.derivative(beta, 0)):
            found |= zip(_FISHER_ZERO, zero, strict=True)
        return found

    def _why_no_peak(self) -> str:
        if not self.scan.points:
            return "no peak, since no step has been measured yet"
        if gap := self.steeper_gap:
            middle = rounded_beta(sum(gap) / 2, (gap[1] - gap[0]) / 4)
            return (
                f"no peak: the plaquette rises fastest between beta = {gap[0]:g} and {gap[1]:g}, "
                f"whose runs do not overlap: add a run at beta = {middle:g}"
            )
        if self.slope and (top := self.maximum):
            # A flat scan does not tell on which side the peak lies, so it must grow on both.
            sides = [_open_side(self.slope, top, side) for side in top.open_sides]
            return (
                "no peak: the highest susceptibility that is well known lies at beta = "
                f"{top.beta:.4g}, but {'; also, '.join(sides)}"
            )
        if any(is_resolved(place.sign) for slope in self.slopes for place in slope.places):
            return "no peak, since the runs are too short to be reweighted: add steps"
        return (
            "no peak, since the sign is not resolved at any beta: add steps, take a larger subset, "
            f"or begin at a beta above {self.scan.betas[-1]:g}, where the sign is larger"
        )


def _few_passages(pool: Pool, beta_c: float) -> Iterator[str]:
    """No autocorrelation time can show a phase that a chain has never left."""
    if (passages := pool.passages(beta_c)) < FEWEST_PASSAGES:
        yield (
            f"few passages between the two phases ({passages}), so the errors may be too small: "
            f"add steps at beta = {crossing_beta(pool):g} until there are {FEWEST_PASSAGES} or more"
        )


def _open_side(slope: Slope, top: Maximum, side: int) -> str:
    """What hides this flank of the maximum, and the fix."""
    pool = slope.pool
    if side == top.edge:
        return f"the runs end there: add a run at beta = {next_beta(pool, side):g}"
    beyond = [place for place in slope.places[::side] if side * (place.beta - top.beta) > 0]
    end = next((place for place in beyond if not place.is_usable), None)
    if end and not is_resolved(end.sign):
        return (
            f"the sign is not resolved {_SIDES[side]} that, at beta = {end.beta:.4g}: "
            "add steps there, or take a larger subset"
        )
    ways = [end.lacking if end else side]
    reach = side * (pool.betas[-1 if side > 0 else 0] - top.beta) / width_at(pool, top.beta)
    if reach > _PLATEAU and -ways[0] not in top.open_sides:  # the other fall may be chance
        ways.append(-ways[0])
    runs = " and ".join(f"a run at beta = {next_beta(pool, way):g}" for way in ways)
    return f"no fall {_SIDES[side]} that is resolved: add steps, or {runs}"


def _sampled_plaquette(pool: Pool, beta: float) -> Fluctuations:
    """It needs no sign, so it shows a jump also where that is not resolved."""
    weights, count = pool.weights(beta), pool.points[0].model.lattice.plaquette_count
    plaquettes = (pool.energies + pool.mean_energy) / count
    mean = float(weights * plaquettes @ pool.step_sums)
    return pool.fluctuations(mean, (weights * (plaquettes - mean), None))


def lattice_warning(model: Model) -> Iterator[str]:
    nt, *space = model.lattice.extents
    if space and nt > min(space):
        yield (
            f"time is not the shortest direction of {model.lattice}, so a peak is not a thermal "
            "transition at T = 1 / Nt: the first extent is that of time"
        )
