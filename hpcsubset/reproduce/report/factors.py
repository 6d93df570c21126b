"""A measured reweighting factor, alone or beside the paper's."""

import math
from dataclasses import dataclass

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import CONFIDENCE, PointAnalysis
from hpcsubset.analysis.tables import floored
from hpcsubset.reproduce.paper import Printed
from hpcsubset.reproduce.report.section import DataRow, point_columns

BOUND_NOTE = (
    'An entry "1 (> x)" had no negative weight, and x is its binomial lower bound at '
    f"{CONFIDENCE:.0%} confidence."
)


@dataclass(frozen=True)
class Factor:
    """Where no weight was negative, the error is the distance to the 68% binomial bound."""

    point: PointAnalysis
    printed: Printed | None = None

    @property
    def estimate(self) -> Estimate:
        return self.point.observables["sign"]

    @property
    def both_positive(self) -> bool:
        """Whether neither this run nor the paper met a negative weight."""
        return self.point.sign_lower_bound is not None and self.printed == (1, 0)

    @property
    def pull(self) -> float | None:
        """The difference from the paper, in combined standard errors."""
        value, error = self.estimate.value, self.estimate.error
        if self.printed is None or self.both_positive or value is None or not error:
            return None
        return (value - self.printed.value) / math.hypot(error, self.printed.error)

    def __str__(self) -> str:
        bound = self.point.sign_lower_bound
        return str(self.estimate) if bound is None else f"1 (> {floored(bound)})"

    def columns(self) -> DataRow:
        row = point_columns(self.point) | {
            "factor": self.estimate.value,
            "factor_error": self.estimate.error,
            "factor_lower_bound": self.point.sign_lower_bound,
            "tau_int": self.estimate.tau_int,
        }
        if self.printed:
            value, error = self.printed
            row |= {"paper": value, "paper_error": error, "pull": self.pull}
        return row
