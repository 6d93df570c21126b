import numpy as np
from numpy.typing import NDArray

def walk(
    g: NDArray[np.complex128],
    phase: NDArray[np.complex128],
    log: NDArray[np.float64],
    minus_action: NDArray[np.float64],
    closed: NDArray[np.int32],
    levels: NDArray[np.int32],
    powers: NDArray[np.int32],
    flavours: int,
    ratio: float,
) -> tuple[NDArray[np.complex128], NDArray[np.complex128], NDArray[np.float64]]: ...
