"""What a run file holds, as plain data."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.options import ChainOptions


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
    options: ChainOptions = field(default_factory=ChainOptions)
    steps: int = 0  # measured steps that each chain is to reach


@dataclass(frozen=True)
class RunRecord:
    points: tuple[PointRecord, ...]
    steps: int  # the most that any point is to reach
    finished: bool
    notes: tuple[str, ...] = ()  # for the user, such as that a damaged checkpoint was passed over
