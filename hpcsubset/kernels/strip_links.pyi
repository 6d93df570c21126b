import numpy as np
from numpy.typing import NDArray

def update(
    links: NDArray[np.complex128],
    signs: NDArray[np.float64],
    form: NDArray[np.complex128],
    before: NDArray[np.complex128],
    after: NDArray[np.complex128] | None,
    mean_squares: NDArray[np.float64],
    beta: float,
    step: float,
    shares: NDArray[np.float64],
    rng: np.random.Generator,
    minors: NDArray[np.complex128],
    gauge: NDArray[np.complex128],
) -> tuple[int, float]: ...
