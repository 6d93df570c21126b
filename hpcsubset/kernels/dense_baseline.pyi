from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

class Operator:
    def __init__(
        self,
        nt: int,
        parity: NDArray[np.int32],
        places: NDArray[np.int32],
        forward: NDArray[np.int32],
        ahead: NDArray[np.complex128],
        behind: NDArray[np.complex128],
        mass: float,
        form: int,
    ) -> None: ...

class Members:
    def __init__(self, d: Operator, beta: float, flavours: int, updates: bool) -> None: ...
    def select(
        self,
        groups: Sequence[Sequence[int]],
        rotations: Sequence[Sequence[int]],
        shares_action: bool,
        item_members: int,
    ) -> None: ...
    def load(self, links: NDArray[np.complex128], loops: bool, slopes: bool) -> None: ...
    def sum_items(self, first: int, stop: int) -> NDArray[np.float64]: ...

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
        self, d: Operator, beta: float, flavours: int, poll: Callable[[], object]
    ) -> None: ...
    def update(
        self,
        links: NDArray[np.complex128],
        rng: np.random.Generator,
        visits: int,
        hits: int,
        step: float,
    ) -> float: ...
    def means(self, links: NDArray[np.complex128]) -> tuple[float, float, float, float]: ...
    def log_abs_det(self, links: NDArray[np.complex128]) -> float: ...
