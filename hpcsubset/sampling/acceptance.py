"""The rules for keeping a proposed field. docs/internals/sampling.md shows why each is exact.

A proposal leaves some distribution unchanged. The rule corrects for the *excess*: the weight that
the chain samples, over the weight in that distribution.
"""

import math
from typing import NamedTuple

from hpcsubset.engines.sums import Sums


class Trial(NamedTuple):
    """One proposal, and what became of it."""

    moved: float  # the share of its own link updates that the proposal kept
    sums: Sums
    chance: float
    kept: bool


class RatioRule:
    """For a proposal that preserves |w|: keep it with min(1, |R'| / |R|), R = sigma / abs_mean."""

    compares = True
    """Whether the rule needs the weight of the present field."""

    free_warmup = 0.5
    """The share of the warm-up in which every move is kept, and nothing is summed.

    A proposal that knows the weight thermalises by itself, and no sum can hold it back. That
    matters at a cold start, whose phases agree far better than those of any proposal.
    """

    def log_excess(self, weight: float, sums: Sums) -> float:
        return math.log(weight / sums.abs_mean)

    def chance(self, log_proposed: float, log_present: float) -> float:
        return 1.0 if log_proposed >= log_present else math.exp(log_proposed - log_present)

    def accepted(self, trial: Trial) -> float:
        """The entry of the history's column `accepted`."""
        return float(trial.kept)

    def feedback(self, trial: Trial) -> float:
        """The acceptance by which the proposal tunes itself."""
        return trial.moved


class WeightRule(RatioRule):
    """For a blind proposal: keep it with the ratio of the sampled weights themselves."""

    free_warmup = 0.0

    def log_excess(self, weight: float, sums: Sums) -> float:
        return math.log(weight) + sums.log_scale

    def feedback(self, trial: Trial) -> float:
        return trial.chance


class KeepAll(RatioRule):
    """For a proposal that preserves the ensemble itself."""

    compares = False
    free_warmup = 1.0

    def log_excess(self, weight: float, sums: Sums) -> float:
        return 0.0

    def chance(self, log_proposed: float, log_present: float) -> float:
        return 1.0

    def accepted(self, trial: Trial) -> float:
        return trial.moved
