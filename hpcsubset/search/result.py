"""What a search has found."""

import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.search.objective import objective_type
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import Candidate, Descent, SearchState

FIELD = "worst.npy"

Verdict = Literal["positive", "negative", "not confirmed"]


@dataclass(frozen=True)
class SearchResult:
    """The worst field is the worst of all, random or minimised. A stopped search may have none."""

    settings: SearchSettings
    state: SearchState
    reason: str = ""  # why it stopped early

    @property
    def finished(self) -> bool:
        return not self.reason

    @property
    def denominator(self) -> str:
        """Of every ratio: "abs_mean" or "canonical"."""
        return objective_type(self.settings).denominator

    @property
    def random_ratios(self) -> Reals:
        return np.array([ratio.value for _, ratio in sorted(self.state.draws.items())])

    @property
    def random_ratio(self) -> float | None:
        return min((ratio.value for ratio in self.state.draws.values()), default=None)

    @property
    def random_negatives(self) -> int:
        """Beyond rounding, by the first engine alone."""
        return sum(ratio.sign < 0 for ratio in self.state.draws.values())

    @property
    def starts(self) -> list[Descent]:
        return [descent for _, descent in sorted(self.state.descents.items())]

    @property
    def worst(self) -> Candidate:
        if (worst := self.state.worst()) is None:
            raise LookupError("the search stopped before its first field")
        return worst

    @property
    def ratio(self) -> float:
        return self.worst.ratio.value

    @property
    def mu(self) -> float:
        return self.worst.mu

    @property
    def model(self) -> Model:
        """At the worst field's mu."""
        return replace(self.settings.model, mu=self.mu)

    @property
    def field(self) -> Path:
        return self.settings.output / FIELD

    @property
    def verdict(self) -> Verdict:
        ratio, check = self.worst.ratio, self.state.check
        if ratio.sign > 0:
            return "positive"
        return "negative" if check and check.confirms(ratio) else "not confirmed"

    @property
    def command(self) -> str:
        """Evaluates the worst field."""
        flags = [f"--{name}={value}" for name, value in self.model.parameters().items()]
        path = f"./{self.field}" if str(self.field).startswith("-") else str(self.field)
        return shlex.join(["hpcsubset", "weight", path, *flags])

    def summary(self) -> dict[str, Any]:
        """What `search --json` prints."""
        found = self.state.worst() is not None
        return {
            "parameters": self.settings.parameters(),
            "finished": self.finished,
            "denominator": self.denominator,
            "random": {
                "fields": len(self.state.draws),
                "negative": self.random_negatives,
                "ratio": self.random_ratio,
            },
            "starts": [
                {
                    "start": descent.best.number,
                    "first_ratio": descent.first_ratio,
                    "ratio": descent.best.ratio.value,
                    "mu": descent.best.mu,
                    "evaluations": descent.evaluations,
                    "converged": descent.converged,
                }
                for descent in self.starts
            ],
            "worst": self._worst_summary() if found else None,
            "verdict": self.verdict if found else None,
        }

    def _worst_summary(self) -> dict[str, Any]:
        check = self.state.check
        return {
            "ratio": self.ratio,
            "rounding": self.worst.ratio.rounding,
            "mu": self.mu,
            "file": str(self.field),
            "command": self.command,
            "check": check
            and {
                "method": check.method,
                "ratio": check.ratio.value,
                "rounding": check.ratio.rounding,
            },
        }
