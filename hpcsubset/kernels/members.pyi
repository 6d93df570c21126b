import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.dense import DenseDirac
from hpcsubset.physics.model import Model

class LuSum:
    def __init__(
        self,
        model: Model,
        dense: DenseDirac,
        groups: NDArray[np.int32],
        plaquette_links: NDArray[np.int32],
        item_members: int,
    ) -> None: ...
    def load(self, links: NDArray[np.complex128], observables: bool) -> None: ...
    def sum_items(self, first: int, stop: int) -> NDArray[np.float64]: ...

class Rank6Sum(LuSum): ...
