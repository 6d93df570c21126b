"""What a search keeps of the fields that it meets."""

from dataclasses import dataclass, field
from typing import NamedTuple

from hpcsubset.physics.su3 import Links, Reals

MARGIN = 10.0  # a sign counts only where the value is this many rounding estimates from zero


class Ratio(NamedTuple):
    """Re sigma over a positive denominator, and the estimate of its rounding error."""

    value: float
    rounding: float

    @property
    def ceiling(self) -> float:
        """What a search ranks by, so that noise cannot pass for progress."""
        return self.value + MARGIN * self.rounding

    @property
    def sign(self) -> int:
        """0 where rounding hides it."""
        return -1 if self.ceiling < 0 else int(self.value > MARGIN * self.rounding)


class Candidate(NamedTuple):
    """A field, with the number of the draw or the start that gave it."""

    number: int
    links: Links
    mu: float
    ratio: Ratio

    def rank(self) -> tuple[int, float, int]:
        """Least for the worst field. One of doubtful sign is worse than any positive one."""
        return self.ratio.sign, self.ratio.ceiling, self.number


@dataclass
class Leg:
    """One call of the minimiser that has not ended: where it began, and its evaluations."""

    links: Links
    mu: float
    tape: list[Reals] = field(default_factory=list)


@dataclass
class Descent:
    """The minimisation from one start, which goes in legs."""

    best: Candidate
    first_ratio: float
    evaluations: int = 0
    converged: bool = False
    leg: Leg | None = None

    def evaluations_left(self, limit: int) -> int:
        return 0 if self.converged else limit - self.evaluations


class Check(NamedTuple):
    """A second evaluation of a negative weight, over the denominator of the first."""

    method: str  # an engine's name, or "extended precision"
    ratio: Ratio

    def confirms(self, first: Ratio) -> bool:
        tolerance = MARGIN * (first.rounding + self.ratio.rounding)
        return first.sign == self.ratio.sign == -1 and (
            abs(first.value - self.ratio.value) <= tolerance
        )
