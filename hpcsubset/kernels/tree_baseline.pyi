from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

class Tree:
    def __init__(
        self,
        nt: int,
        places: NDArray[np.int32],
        parity: NDArray[np.int32],
        forward: NDArray[np.int32],
        backward: NDArray[np.int32],
        plaquette_links: NDArray[np.int32],
        ahead: NDArray[np.complex128],
        behind: NDArray[np.complex128],
        mass: float,
        beta: float,
        flavours: int,
    ) -> None: ...
    def count_items(self, sites: Iterable[tuple[int, int, int]]) -> int: ...
    def select(self, sites: Iterable[tuple[int, int, int]], is_drawn: bool) -> None: ...
    @staticmethod
    def count_reflected_items(levels: int) -> int: ...
    def select_reflected(
        self,
        levels: Iterable[tuple[int, Iterable[tuple[int, int]]]],
        reflected: NDArray[np.complex128],
        lines: Iterable[tuple[int, NDArray[np.complex128]]],
    ) -> None: ...
    def load(self, links: NDArray[np.complex128], loops: bool, slopes: bool) -> None: ...
    def sum_items(self, first: int, stop: int) -> NDArray[np.float64]: ...
    def log_weights(self, item: int) -> NDArray[np.complex128]: ...

def multiply_adds(rounds: int) -> int: ...
