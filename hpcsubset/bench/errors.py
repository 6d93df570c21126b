"""The time to a given error with `--subset auto`, beside plain reweighting.

Both sample the phase-quenched ensemble, where the mean sign r and the density n do not depend on
the subset. Plain reweighting may not resolve them, so its variance is taken about the values that
the chosen subset finds.
"""

from dataclasses import dataclass, replace

from hpcsubset.analysis.estimates import estimate
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.pilot import choose_subset
from hpcsubset.runs.timing import TrialRun, trial_run
from hpcsubset.sampling.ensembles import PHASE_QUENCHED
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Request

WEAK_COUPLING = (
    Model(Lattice((4, 4, 4, 4)), mu=0.4, mass=0.05, beta=4.6),
    Model(Lattice((8, 6, 6)), mu=0.35, mass=0.05, beta=5.0),
    Model(Lattice((20, 12)), mu=0.25, beta=6.0),
)

_SEED = 0
_PLAIN_SHARE = 0.2  # of the time, since its variance is all that is needed


@dataclass(frozen=True)
class TimeToError:
    lattice: str
    beta: float
    mass: float
    mu: float
    subset: str  # that auto chose
    updates: int  # likewise, or 0 for whole sweeps
    sign: float | None
    sign_error: float | None
    gain: float  # error^2 x time of the sign: that of plain reweighting over that of the subset
    seconds: float | None  # of one core, to 1% on the density; None if the sign was not resolved
    plain_seconds: float | None


def time_to_error(model: Model, isa: str, seconds: float) -> TimeToError:
    point = Request(model.with_subset("auto"), options=ChainOptions(PHASE_QUENCHED.name))
    chosen = choose_subset(point, isa)
    run = trial_run(chosen, _SEED, isa, seconds, lambda run: run.has_sign(50) and run.steps > 2000)
    none = resolved(replace(point, model=model.with_subset("none")))
    plain = trial_run(none, _SEED, isa, _PLAIN_SHARE * run.seconds, lambda run: False)
    sign, density = run.estimate("sign"), run.estimate("density").value

    def effort(each: TrialRun, of_density: float, of_sign: float) -> float:
        """error^2 x time of a combination of these two columns."""
        column = of_density * each.history["density"] + of_sign * each.history["sign"]
        return (estimate([column]).error or 0) ** 2 * each.seconds

    times: list[float | None] = [None, None]
    if run.has_sign(3) and density and sign.value:
        unit = 0.01 * density * sign.value
        times = [effort(each, 1 / unit, -density / unit) for each in (run, plain)]
    gain = effort(plain, 0, 1) / effort(run, 0, 1)
    physics = str(model.lattice), model.beta, model.mass, model.mu.real
    choice = chosen.model.subset.name, chosen.options.updates
    return TimeToError(*physics, *choice, sign.value, sign.error, gain, *times)
