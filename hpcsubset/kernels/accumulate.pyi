import numpy as np
from numpy.typing import NDArray

WIDTH: int

def accumulate(total: NDArray[np.float64], rows: NDArray[np.float64]) -> None: ...
def unpack(entries: NDArray[np.float64]) -> tuple[complex, ...]: ...
