"""What a run file holds, as plain data."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links


@dataclass(frozen=True)
class ChainRecord:
    """One chain as of its last checkpoint."""

    stream: tuple[int, ...]  # seed, point and chain number: equal streams draw equal numbers
    history: dict[str, NDArray[np.float64]]  # a column for each measurement, an entry a step
    links: Links | None  # None until the chain has started


@dataclass(frozen=True)
class PointRecord:
    """The chains of one parameter point."""

    model: Model
    engine: str
    ensemble: str
    proposal: str
    chains: tuple[ChainRecord, ...]


@dataclass(frozen=True)
class RunRecord:
    points: tuple[PointRecord, ...]
    steps: int  # measured steps that each chain is to reach
    finished: bool
