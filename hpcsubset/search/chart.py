"""Flat coordinates around a link field: U = exp(i x . lambda) U_0, with eight reals x a link."""

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.su3 import Links, dagger

Reals = NDArray[np.float64]

GELL_MANN = np.array(
    [
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, -1j, 0], [1j, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, -1j], [0, 0, 0], [1j, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[0, 0, 0], [0, 0, -1j], [0, 1j, 0]],
        np.diag([1, 1, -2]) / np.sqrt(3),
    ]
).reshape(8, 9)


class ChartPoint:
    """The field at the coordinates `x` around `origin`."""

    def __init__(self, origin: Links, x: Reals) -> None:
        generators = (x.reshape(-1, 8) @ GELL_MANN).reshape(origin.shape)
        self._angles, self._axes = np.linalg.eigh(generators)
        rotations = self._axes * np.exp(1j * self._angles)[..., None, :] @ dagger(self._axes)
        self.links: Links = rotations @ origin

    def gradient(self, force: Links) -> Reals:
        """The derivatives in `x` of a function that has this force at `links`."""
        gaps = self._angles[..., :, None] - self._angles[..., None, :]
        # The derivative of exp(i A) averages exp(-i s A) T exp(i s A) over 0 < s < 1.
        averaging = np.exp(-0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
        axes = self._axes
        averaged = axes @ (dagger(axes) @ force @ axes * averaging) @ dagger(axes)
        return np.asarray(-(averaged.reshape(-1, 9) @ GELL_MANN.conj().T).imag.ravel())
