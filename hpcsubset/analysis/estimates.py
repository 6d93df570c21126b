"""A value with its error, from plain histories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from hpcsubset.analysis.fluctuations import Fluctuations

_RESOLUTION = 1e-11  # a smaller error is rounding, not statistics


@dataclass(frozen=True)
class Estimate:
    """A field is None where it is unknown. `tau_int` is 0.5 for independent steps."""

    value: float | None = None
    error: float | None = None
    tau_int: float | None = None
    exact: float | None = None
    pull: float | None = None  # (value - exact) / error

    @classmethod
    def of(cls, fluctuations: Fluctuations) -> "Estimate":
        if math.isnan(fluctuations.value):
            return cls()
        if not fluctuations.has_error:
            return cls(fluctuations.value)
        return cls(fluctuations.value, *fluctuations.error_and_tau())

    @property
    def is_constant(self) -> bool:
        """Whether it moved by rounding alone, as the density does at mu = 0."""
        if self.value is None or self.error is None:
            return False
        return self.error <= _RESOLUTION * max(1.0, abs(self.value))

    def against(self, exact: float | None) -> "Estimate":
        """The same, with the exact value and the pull."""
        if exact is None or self.value is None or self.error is None or self.is_constant:
            return replace(self, exact=exact, pull=None)
        return replace(self, exact=exact, pull=(self.value - exact) / self.error)

    def __str__(self) -> str:
        """Such as 1.6071(43), with two digits of the error."""
        if self.value is None:
            return "-"
        if self.error is None:
            return f"{self.value:.6g}"
        if self.is_constant:
            return f"{round(self.value, 10) + 0.0:.10g}"
        size = math.floor(math.log10(max(abs(self.value), self.error)))
        power = size if not -4 <= size <= 5 else 0
        value, error = self.value / 10**power, self.error / 10**power
        decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
        digits = f"{error:.1f}" if decimals == 1 else f"{error * 10**decimals:.0f}"
        return f"{value:.{decimals}f}({digits})" + (f"e{power}" if power else "")


def estimate(columns: Sequence[ArrayLike], signs: Sequence[ArrayLike] | None = None) -> Estimate:
    """<column> / <sign>, or <column> without `signs`, from one array for each chain."""
    return Estimate.of(Fluctuations.of_ratio(columns, signs))
