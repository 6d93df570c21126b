"""What a search is asked to do."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from hpcsubset.engines.choice import ENGINES, choose_engine
from hpcsubset.engines.strip.forms import cache_bytes
from hpcsubset.engines.sums import Extras
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import model_of
from hpcsubset.inputs.options import check_resume
from hpcsubset.memory import require_memory
from hpcsubset.physics.model import Model
from hpcsubset.search.gradient import bytes_needed

COUNTS = ("fields", "starts", "evaluations")  # which a resume may raise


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
        if not (self.fields or self.starts):
            raise InputError("fields and starts are both 0, which leaves nothing to do: raise one")
        if self.model.subset.has_draw:
            raise InputError(
                f"a search needs a fixed subset, such as full, not {self.model.subset}"
            )
        if not self.fixed_mu:
            object.__setattr__(self, "model", replace(self.model, mu=0.0))
        object.__setattr__(self, "engine", choose_engine(self.model, self.engine))
        engine = ENGINES[self.engine]
        gradient_bytes = bytes_needed if engine.has_abs_mean else cache_bytes
        parts = {
            "the engine": engine.bytes_needed(self.model, Extras.NONE),
            "the gradient (none with --starts 0)": self.starts and gradient_bytes(self.model),
        }
        require_memory(f"a search on {self.model.lattice}", parts)

    def parameters(self) -> dict[str, Any]:
        """All that decides the result, under the names of the flags. A free mu is None."""
        own = {name: getattr(self, name) for name in ("engine", "seed", *COUNTS)}
        return self.model.parameters() | ({} if self.fixed_mu else {"mu": None}) | own

    @classmethod
    def from_parameters(cls, given: dict[str, Any], output: Path) -> Self:
        own = {each.name: given[each.name] for each in fields(cls) if each.name in given}
        own |= {"output": output, "fixed_mu": given.get("mu") is not None}
        return cls(model_of(given), **own)

    def check_continues(self, stored: dict[str, Any]) -> None:
        """Refuse to resume the search that has these parameters, unless this one extends it."""
        check_resume(self.output, stored, self.parameters(), may_grow=COUNTS)
