import numpy as np
from numpy.typing import NDArray

def propagate(
    layout: NDArray[np.int32],
    slices: list[list[tuple[NDArray[np.int32], int]]],
    tables: NDArray[np.complex128],
    source: NDArray[np.float64],
    target: NDArray[np.float64],
    exponents: NDArray[np.int64],
    log_norms: NDArray[np.float64],
) -> None: ...
def pair_sums(
    layout: NDArray[np.int32],
    pairs: NDArray[np.int32],
    left: NDArray[np.float64],
    right: NDArray[np.float64],
    factors: NDArray[np.float64],
    bins: NDArray[np.complex128],
) -> None: ...
