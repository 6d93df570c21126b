"""What a search is asked to do."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from hpcsubset.engines.choice import ENGINES, choose_engine
from hpcsubset.engines.gradient import bytes_needed
from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.memory import usable_memory
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

# What a resume may raise, with the least and the most of each.
COUNTS = {"fields": (0, 10**6), "starts": (0, 10**4), "evaluations": (1, 10**9)}


@dataclass(frozen=True)
class SearchSettings:
    """Checked on construction, which also names the engine that `auto` stands for."""

    model: Model
    output: Path  # a folder
    seed: int
    fields: int = 200
    starts: int = 8
    evaluations: int = 300  # of the ratio and its gradient, at most, from each start
    fixed_mu: bool = False  # otherwise the model's mu is ignored
    engine: str = "auto"
    isa: str | None = None
    resume: bool = False
    checkpoint_every: float = 60.0
    wall_time: float | None = None

    def __post_init__(self) -> None:
        if self.model.mu.imag:
            raise InputError(f"a search needs a real mu, not {self.model.mu}")
        clean: dict[str, object] = {
            name: values.whole(name, getattr(self, name), *limits)
            for name, limits in COUNTS.items()
        }
        if not (clean["fields"] or clean["starts"]):
            raise InputError("fields and starts are both 0, which leaves nothing to do: raise one")
        clean["seed"] = values.whole("seed", self.seed)
        clean["model"] = self.model if self.fixed_mu else replace(self.model, mu=0.0)
        clean["engine"] = choose_engine(self.model, self.engine)
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if self.starts and ENGINES[self.engine].visits_members:
            needed, memory = bytes_needed(self.model), usable_memory()
            if needed > memory:
                raise InputError(
                    f"the gradient needs {needed / 1e9:.1f} GB of the {memory / 1e9:.1f} GB here: "
                    "take a smaller lattice, or only random fields with --starts 0"
                )

    def parameters(self) -> dict[str, Any]:
        """All that decides the result, under the names of the flags. A free mu is None."""
        own = {name: getattr(self, name) for name in ("engine", "seed", *COUNTS)}
        return self.model.parameters() | ({} if self.fixed_mu else {"mu": None}) | own

    @classmethod
    def from_parameters(cls, given: dict[str, Any], output: Path) -> Self:
        physics = {name: given[name] for name in ("mass", "beta", "flavours", "boundary", "subset")}
        return cls(
            Model(Lattice.parse(given["lattice"]), mu=given["mu"] or 0.0, **physics),
            output,
            fixed_mu=given["mu"] is not None,
            **{name: given[name] for name in ("engine", "seed", *COUNTS)},
        )

    def check_continues(self, stored: dict[str, Any]) -> None:
        """Refuse to resume the search that has these parameters, unless this one extends it."""
        for name, value in self.parameters().items():
            old = stored[name]
            if value < old if name in COUNTS else value != old:
                was, now = ("free" if each is None else each for each in (old, value))
                mend = f"at least {was}" if name in COUNTS else "the same"
                raise InputError(
                    f"the search in {self.output} has {name} {was}, not {now}: "
                    f"resume it with {mend}, or choose another output"
                )
