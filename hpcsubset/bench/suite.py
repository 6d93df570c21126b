"""What `hpcsubset bench` measures, and on which lattices."""

import platform
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hpcsubset.bench import members, ranks, sampler, strips
from hpcsubset.bench.errors import WEAK_COUPLING, TimeToError, time_to_error
from hpcsubset.bench.tuning import CASES, TunedStep, tuned_step
from hpcsubset.engines import instruction_sets
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.world import Communicator
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.runs.timing import timed_items
from hpcsubset.version import VERSION

PARTS: tuple[str, ...] = (
    "memory",
    "members",
    "peak",
    "strip",
    "scaling",
    "forecast",
    "steps",
    "proposals",
    "chains",
    "errors",
    "gains",
    "tuning",
)

MU, MASS, BETA = 0.3, 0.1, 2.0
MEMBER_LATTICES = ("4x2", "8x2", "4x4", "2x8", "4x2x2", "2x2x2x2", "6x4")
STRIP_LENGTHS = (16, 32, 64, 128, 256)
FORECAST_RANKS = (4, 16, 64, 256, 1024, 4096)
SMALL_SUBSETS = (("2x2", "full"), ("4x2", "full"), ("2x4", "full"), ("6x6", "tslice"))
CHAINS = (  # lattice, mu, mass, beta, subset
    ("12x12", 0.0, 0.0, 0.0, "none"),
    ("8x8", 0.0, MASS, 0.0, "none"),
    ("4x4", MU, MASS, 0.0, "full"),
    ("12x6", MU, 0.0, 0.0, "slices:2,8"),
    ("12x6", MU, MASS, 0.0, "slices:2,8"),
    ("4x4x4x4", 0.0, MASS, 4.8, "none"),
)
ERROR_LATTICES = ("4x4", "6x4", "8x4", "8x6", "10x6", "12x6")  # the last also at ERROR_BETAS
ERROR_BETAS = (1.0, 2.0, 3.0, 4.0)


@dataclass
class Results:
    """The fields are the keys of the JSON."""

    machine: dict[str, object]
    memory: list[ranks.Memory] = field(default_factory=list)
    member_times: list[members.MemberTime] = field(default_factory=list)
    peak: list[members.Peak] = field(default_factory=list)
    strip: list[strips.StripTime] = field(default_factory=list)
    scaling: list[ranks.Speedup] = field(default_factory=list)
    forecasts: list[ranks.ModelledScaling] = field(default_factory=list)
    steps: dict[str, sampler.StepTime] = field(default_factory=dict)
    interpreter: dict[str, sampler.InterpreterShare] = field(default_factory=dict)
    proposals: list[sampler.ProposalRate] = field(default_factory=list)
    chains: dict[str, sampler.ChainRate] = field(default_factory=dict)
    time_to_error: list[TimeToError] = field(default_factory=list)
    gains: list[TimeToError] = field(default_factory=list)
    tuning: list[TunedStep] = field(default_factory=list)


def measure(
    world: Communicator, parts: Collection[str], effort: float, announce: Callable[[str], None]
) -> Results:
    """Collective. `effort` scales every budget, and below 1 leaves out the whole 6x4 weight."""
    suite = _Suite(world, effort)
    for part in PARTS:
        if part in parts:
            announce(part)
            getattr(suite, part)()
    return suite.results


def _model(lattice: str, mass: float = 0.0, beta: float = 0.0, subset: str = "full") -> Model:
    return Model(Lattice.parse(lattice), MU, mass, beta, subset=subset)


def _with_mass_and_action(lattice: str) -> list[Model]:
    return [_model(lattice, mass, beta) for mass in (0.0, MASS) for beta in (0.0, BETA)]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


class _Suite:
    """A collective method for each part. Those that time one core let the other ranks sleep."""

    def __init__(self, world: Communicator, effort: float) -> None:
        self._world, self._effort = world, effort
        self._passes = max(1, round(12 * effort))
        self._isa = common_instruction_set(world)
        self._shared_lattices = ["2x8", "2x2x2x2"]
        if world.size >= 16 and effort >= 1:
            self._shared_lattices.append("6x4")
        self.results = Results(
            {"version": VERSION, "processor": _processor(), "isa": self._isa, "ranks": world.size}
        )

    def memory(self) -> None:
        for lattice in ("4x4", "6x4", "64x2") if self._effort >= 1 else ("4x4", "64x2"):
            self.results.memory.append(ranks.peak_memory(self._world, _model(lattice), self._isa))

    def members(self) -> None:
        models = [each for lattice in MEMBER_LATTICES for each in _with_mass_and_action(lattice)]
        self.results.member_times = self._world.on_root(
            lambda: members.time_members(models, self._passes)
        )

    def peak(self) -> None:
        models = _model("4x4"), _model("4x4", MASS)
        self.results.peak = self._world.on_root(
            lambda: [
                members.measure_peak(*models, isa, 4 * self._passes)
                for isa in instruction_sets.available()
            ]
        )

    def strip(self) -> None:
        lengths = STRIP_LENGTHS[: None if self._effort >= 1 else 2]
        models = [model for nt in lengths for model in _with_mass_and_action(f"{nt}x2")]
        self.results.strip = self._world.on_root(
            lambda: strips.time_strips(models, self._passes // 2 + 1)
        )

    def scaling(self) -> None:
        found, steps = self.results.scaling, max(2, round(10 * min(self._effort, 1)))
        for lattice in self._shared_lattices:
            found += ranks.scale_weight(self._world, _model(lattice), self._isa, self._passes)
        found += ranks.scale_chains(self._world, _model("4x4"), self._isa, steps, self._passes)

    def forecast(self) -> None:
        """For whole steps on many ranks, and as a check for the weights that `scaling` times."""
        latency = ranks.measure_latency(self._world)
        at_hand = ranks.rank_counts(self._world.size)[1:]
        cases = [(lattice, False, at_hand) for lattice in self._shared_lattices if at_hand]
        cases += [(lattice, True, list(FORECAST_RANKS)) for lattice in ("6x4", "8x4")]

        def predict() -> list[ranks.ModelledScaling]:
            found = []
            for lattice, observables, counts in cases:
                cost = timed_items(_model(lattice), observables, self._isa, 3 * self._passes)
                cost = cost._replace(latency=latency)
                found += [
                    ranks.ModelledScaling(
                        lattice, observables, n, cost.seconds(n), cost.efficiency(n)
                    )
                    for n in counts
                ]
            return found

        self.results.forecasts = self._world.on_root(predict)

    def steps(self) -> None:
        costly = {f"4x4, m = {mass:g}": _model("4x4", mass) for mass in (0.0, MASS)}
        self.results.steps = self._world.on_root(
            lambda: {name: sampler.step_time(m, 4 * self._effort) for name, m in costly.items()}
        )
        self.results.interpreter = self._world.on_root(
            lambda: {
                f"{lattice} {subset}": sampler.interpreter_share(
                    _model(lattice, subset=subset), 0.5 * self._effort
                )
                for lattice, subset in SMALL_SUBSETS
            }
        )

    def proposals(self) -> None:
        self.results.proposals = self._world.on_root(
            lambda: list(sampler.compare_proposals(_model("4x2x2"), 100 * self._effort))
        )

    def chains(self) -> None:
        def rates() -> dict[str, sampler.ChainRate]:
            found = {}
            for lattice, mu, mass, beta, subset in CHAINS[: None if self._effort >= 1 else 2]:
                model = Model(Lattice.parse(lattice), mu, mass, beta, subset=subset)
                name = f"{lattice} {subset}, mu = {mu:g}, m = {mass:g}, beta = {beta:g}"
                found[name] = sampler.chain_rate(model, self._isa, 6 * self._effort)
            return found

        self.results.chains = self._world.on_root(rates)

    def errors(self) -> None:
        models = [_model(lattice) for lattice in ERROR_LATTICES]
        models += [_model(ERROR_LATTICES[-1], beta=beta) for beta in ERROR_BETAS]
        self.results.time_to_error = self._times(models if self._effort >= 1 else models[:2], 20)

    def gains(self) -> None:
        models = WEAK_COUPLING if self._effort >= 1 else WEAK_COUPLING[-1:]
        self.results.gains = self._times(models, 60)

    def tuning(self) -> None:
        lattice = "4x4x4x4" if self._effort >= 0.1 else "2x2x2x2"
        seconds, isa = 100 * self._effort, self._isa
        self.results.tuning = self._world.on_root(
            lambda: [tuned_step(case, isa, seconds, lattice) for case in CASES]
        )

    def _times(self, models: Sequence[Model], seconds: float) -> list[TimeToError]:
        """The ranks share the points, since these are long and count only their own CPU time."""
        size, seconds = self._world.size, seconds * self._effort
        own = models[self._world.rank :: size]
        shares = self._world.on_each(lambda: [time_to_error(m, self._isa, seconds) for m in own])
        return [shares[n % size][n // size] for n in range(len(models))]
