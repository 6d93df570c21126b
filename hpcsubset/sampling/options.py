"""How a chain samples and what it measures."""

from dataclasses import dataclass

from hpcsubset.errors import InputError
from hpcsubset.sampling.ensembles import ENSEMBLES, SUBSET, Ensemble


@dataclass(frozen=True)
class ChainOptions:
    """Together with the model, the engine, the start and the stream, these fix a chain."""

    ensemble: str = SUBSET.name
    proposal: str = "auto"  # the strip engine's own sweep there, and phase-quenched elsewhere
    warmup: int = 100  # steps that tune the proposal and are not measured
    updates: int = 0  # link updates in one proposal; 0 leaves the number to the proposal
    observables: bool = True  # without them a step is cheaper, and gives the sign alone
    canonical: bool = False
    susceptibility: bool = False
    number_susceptibility: bool = False
    polyakov_susceptibility: bool = False

    def __post_init__(self) -> None:
        if self.ensemble not in ENSEMBLES:
            raise InputError(
                f"unknown ensemble {self.ensemble!r}: use one of {', '.join(ENSEMBLES)}"
            )
        for name, count in (("warmup", self.warmup), ("updates", self.updates)):
            if count < 0:
                raise InputError(f"{name} must be 0 or more, not {count}")
        wanted = self.susceptibility, self.number_susceptibility, self.polyakov_susceptibility
        if any(wanted) and not self.observables:
            raise InputError("a susceptibility needs its observable: leave the observables on")

    @property
    def sampled(self) -> Ensemble:
        return ENSEMBLES[self.ensemble]
