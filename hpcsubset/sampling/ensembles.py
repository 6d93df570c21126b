"""The weights that a chain can sample, and all that depends on which it is."""

from collections.abc import Callable
from dataclasses import dataclass, field

from hpcsubset.sampling.acceptance import KeepAll, RatioRule, WeightRule


@dataclass(frozen=True)
class Ensemble:
    name: str
    weight: Callable[[complex, float], float] = field(compare=False, repr=False)
    """From sigma and the mean of |w|."""
    needs_members: bool
    """Whether an engine must visit them, as it must for the mean of |w|."""
    is_same_for_all_subsets: bool
    """Then the chains of different subsets can be merged, and the subset changes only the noise."""
    has_unit_signs: bool
    """Whether the sign of every step is +1 or -1. A chain then accepts or rejects whole steps."""
    own_columns: tuple[str, ...] = ()
    """Those of a history that are means in this ensemble itself, and that no other one has."""

    def __str__(self) -> str:
        return self.name

    def rule(self, preserved: "Ensemble | None") -> RatioRule:
        """For a proposal that preserves this distribution, or with None the Haar measure."""
        if preserved == self:
            return KeepAll()
        return RatioRule() if preserved else WeightRule()

    def distribution(self, subset: object) -> tuple[str, str | None]:
        """The same for chains of one physics that sample the same weight."""
        return self.name, None if self.is_same_for_all_subsets else str(subset)


SUBSET = Ensemble(
    "subset",
    lambda sigma, _: abs(sigma.real),
    needs_members=False,
    is_same_for_all_subsets=False,
    has_unit_signs=True,
)
PHASE_QUENCHED = Ensemble(
    "phase-quenched",
    lambda _, abs_mean: abs_mean,
    needs_members=True,
    is_same_for_all_subsets=True,
    has_unit_signs=False,
    own_columns=tuple(
        f"phase_quenched_{x}" for x in ("density", "condensate", "plaquette", "polyakov")
    ),
)
ENSEMBLES = {each.name: each for each in (SUBSET, PHASE_QUENCHED)}
