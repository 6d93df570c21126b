"""Long strips, whose density jumps at the onset: how often a chain changes phase.

That number sets the error, and no autocorrelation time can show a phase that was never visited.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import chains_with
from hpcsubset.analysis.warnings import Doubt
from hpcsubset.exact.solver import ExactResult
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

LONG_STRIP = 16  # on shorter ones the density rises smoothly
FEWEST_PASSAGES = 20
_NEAR = 0.25  # of the saturated density: so close to a phase, a step is in it
_UNCERTAINTY = 3  # the factor by which a few visits may understate the share of a phase


class Passages(NamedTuple):
    """What the chains of one point say of its two phases."""

    model: Model
    steps: int
    number: int
    rarer_share: float  # in Z, of the empty or the saturated lattice, whichever is smaller
    is_share_exact: bool

    @property
    def are_few(self) -> bool:
        return self.number < FEWEST_PASSAGES and self.model.lattice.nt >= LONG_STRIP

    def widened(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """With errors that cover the rarer phase, whose share n visits give to 1 / sqrt(n)."""
        found = dict(estimates)
        if self.are_few and self.is_share_exact:
            share = self.rarer_share / math.sqrt(1 + self.number / 2)
            for name, jump in _jumps(self.model).items():
                if name in found and (error := found[name].error) is not None:
                    least = max(share * jump, error)
                    missing = math.sqrt(least - error) * math.sqrt(least + error)
                    found[name] = found[name].with_systematic(missing)
        return found

    def warning(self, estimates: Mapping[str, Estimate]) -> str | Doubt | None:
        if not self.are_few:
            return None
        few = f"few passages between the empty and the saturated lattice ({self.number})"
        if not self.is_share_exact and not self.number:
            stuck = "if mu is near the onset, the chain is stuck and its errors are too small"
            return f"{few}: {stuck}" if 0 < abs(self.model.mu) < _latest_onset(self.model) else None
        share = self.rarer_share if self.is_share_exact else _UNCERTAINTY * self.rarer_share
        sizes = {name: share * _jumps(self.model).get(name, 1.0) for name in estimates}
        density = estimates["density"]
        if sizes["density"] <= density.statistical / 2 or density.is_rounding(sizes["density"]):
            return None
        growth = FEWEST_PASSAGES / (self.number + 2)
        if self.is_share_exact:  # each visit takes a step at least
            growth = max(growth, FEWEST_PASSAGES / 2 / share / self.steps)
            text = f"{few}, so the errors rest on the exact share of the rarer phase, {share:.1g}"
        else:
            text = f"{few} near the onset, so the errors are too small"
        fix = f"for reliable ones, continue until there are {FEWEST_PASSAGES} or more"
        return Doubt(f"{text}: {fix}", sizes, growth)


def count_changes(phases: Iterable[NDArray[Any]]) -> int:
    """From the phase of each step that has one, in each chain."""
    return sum(int(np.count_nonzero(np.diff(each))) for each in phases)


def has_two_phases(model: Model) -> bool:
    return model.lattice.is_strip and model.lattice.nt >= LONG_STRIP and not model.mu.imag


def find_passages(point: PointRecord, exact: ExactResult | None) -> Passages | None:
    """Only on long strips, and on the strip engine."""
    model, chains = point.model, chains_with(point, "density")
    if not chains or model.mu.imag or not (has_two_phases(model) or point.point.engine == "strip"):
        return None
    phases = [_phases(model, chain.history) for chain in chains]
    number = count_changes(phases)
    steps, saturated = sum(chain.steps for chain in chains), np.concatenate(phases)
    seen = min(np.count_nonzero(saturated), np.count_nonzero(~saturated)) / steps
    share = float(seen) if exact is None else _rarer_share(model, exact)
    return Passages(model, steps, number, share, exact is not None)


def _phases(model: Model, history: Mapping[str, Reals]) -> NDArray[np.bool_]:
    """For each step that is in one of the two phases, whether that is the saturated one.

    Where the members of a subset nearly cancel, its density has a spike of any height. So the
    weight too must be that of a saturated lattice: positive, and mostly the saturated term.
    """
    sign = history["sign"]
    full = sign * math.copysign(3 * model.flavours, model.mu.real)
    empty = np.abs(history["density"]) < _NEAR * np.abs(full)
    saturated = (np.abs(history["density"] - full) < _NEAR * np.abs(full)) & (sign > 0)
    if "log_weight" in history:
        saturated &= _log_saturated_term(model, history) > history["log_weight"] + math.log(_NEAR)
    return np.asarray(saturated[empty | saturated])


def _log_saturated_term(model: Model, history: Mapping[str, Reals]) -> Reals | float:
    """Every site holds all its quarks, so the links enter only through the action.

    The action is that of the members' weighted mean plaquette, which can only overstate the term.
    """
    volume = model.lattice.volume  # which is also the number of plaquettes
    log_fugacity = 3 * model.flavours * abs(model.mu) * volume
    if not model.beta or "plaquette" not in history:
        return log_fugacity
    with np.errstate(divide="ignore", invalid="ignore"):
        return log_fugacity - model.beta * volume * (1 - history["plaquette"] / history["sign"])


def _jumps(model: Model) -> dict[str, float]:
    """What a rare phase adds to an observable, over its share. The others change by under 1."""
    jump, volume = 3.0 * model.flavours, model.lattice.volume
    # The condensate vanishes at saturation. In the empty phase it is below this.
    condensate = jump / math.hypot(1, model.mass) if model.mass else 0.0
    density = jump if model.mu else 0.0
    return {
        "density": density,
        "number_susceptibility": volume * jump**2,
        "condensate": condensate,
        "susceptibility": volume * condensate**2,
    }


def _rarer_share(model: Model, exact: ExactResult) -> float:
    log_fugacity = 3 * abs(model.mu) * model.lattice.nt
    log_terms = [
        log_z + baryons * log_fugacity
        for baryons in (0, model.lattice.spatial_volume)
        if (log_z := exact.canonical[baryons].log_z) is not None
    ]
    return math.exp(min(log_terms) - exact.log_z)


def _latest_onset(model: Model) -> float:
    """Past this mu saturation wins on every field: Hadamard's bound on a row of D, for Nx = 2."""
    return math.log(6 + 4 * model.mass**2) / 2
