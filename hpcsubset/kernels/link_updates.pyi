from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

def scramble(
    links: NDArray[np.complex128], rng: np.random.Generator, count: int, step: float
) -> None: ...

class LinkUpdater:
    @property
    def travel(self) -> float: ...
    @property
    def log_change(self) -> float: ...
    @property
    def drift(self) -> float: ...
    @property
    def inversions(self) -> int: ...
    def __init__(
        self,
        forward: NDArray[np.int32],
        backward: NDArray[np.int32],
        ahead: NDArray[np.float64],
        behind: NDArray[np.float64],
        coordinates: NDArray[np.int32],
        half: NDArray[np.int32],
        offset: NDArray[np.int32],
        mass: float,
        beta: float,
        flavours: int,
        isa: str,
        poll: Callable[[], object],
    ) -> None: ...
    def update(
        self,
        links: NDArray[np.complex128],
        rng: np.random.Generator,
        visits: int,
        hits: int,
        step: float,
    ) -> float: ...
