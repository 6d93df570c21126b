"""What a chain asks of a proposal."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.base import Engine
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.ensembles import Ensemble
from hpcsubset.sampling.options import ChainOptions

TARGET_ACCEPTANCE = 0.3

Poll = Callable[[], object]
"""Called every few tenths of a second during a long move. It may raise to abandon the step."""


def keep_going() -> None:
    """The `Poll` of a chain that nothing stops."""


class Proposal(Protocol):
    """A random move of the links that leaves a known distribution unchanged.

    The chain corrects for the gap between that distribution and its ensemble by an accept step,
    for which the move must be reversible. Where there is no gap, it keeps every move.
    """

    engine: ClassVar[str | None] = None
    """The name of the only engine that it works with, if there is one."""

    preserves: ClassVar[Ensemble | None]
    """The distribution, or None for the Haar measure."""

    has_means: ClassVar[bool] = False
    """Whether each move sets `means`, in the phase-quenched ensemble."""

    tuning: NDArray[np.float64]
    """All that one move hands on to the next. The chain saves it, and restores it in place."""

    drift: float
    """The largest relative error measured in what the last move updated rather than recomputed."""

    means: Sequence[float] = (math.nan,) * 4
    """From the last move, estimates of the `own_columns` of the phase-quenched ensemble."""

    def __init__(self, engine: Engine, options: ChainOptions, poll: Poll) -> None:
        """With 0 `updates` among the options, the proposal chooses their number."""

    @staticmethod
    def bytes_needed(model: Model) -> int:
        """The most memory that it holds beside the engine, where that can matter."""
        return 0

    @staticmethod
    @abstractmethod
    def seconds(model: Model, updates: int) -> float:
        """Of a move, for the cost model."""

    def move(self, links: Links, rng: np.random.Generator) -> float:
        """Change `links` in place, and return the share of link updates that were kept.

        Must lead away from links whose weight is zero.
        """
        ...

    def thermalise(self, links: Links, rng: np.random.Generator) -> None:
        """Make and tune a move of the warm-up that no sum follows."""
        self.tune(self.move(links, rng))

    def tune(self, acceptance: float) -> None:
        """Adapt `tuning`. Called after each move of the warm-up, and never later.

        `acceptance` is what `move` returned or, if it preserves None, the probability with which
        the chain accepted the move.
        """
        ...


def adapted_step(step: float, acceptance: float, gain: float = 2.0) -> float:
    """A step size, at most 1, whose acceptance is closer to the best one."""
    return min(1.0, step * math.exp(gain * (acceptance - TARGET_ACCEPTANCE)))
