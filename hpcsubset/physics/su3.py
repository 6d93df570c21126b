"""SU(3) link fields: complex128 arrays of shape (Nt, N1, ..., d, 3, 3)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice

Links = NDArray[np.complex128]
Reals = NDArray[np.float64]

TOLERANCE = 1e-5
CENTRE = np.exp(2j * np.pi * np.arange(3) / 3)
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


def dagger(matrices: Links) -> Links:
    return matrices.conj().swapaxes(-1, -2)


def cold_links(lattice: Lattice) -> Links:
    return np.broadcast_to(np.eye(3, dtype=np.complex128), lattice.link_shape).copy()


def hot_links(lattice: Lattice, rng: np.random.Generator) -> Links:
    """Independent links from the Haar measure."""
    gaussian = rng.standard_normal((*lattice.link_shape, 2)).view(np.complex128)
    return reunitarise(gaussian[..., 0])


def reunitarise(matrices: Links) -> Links:
    """Orthonormalise the first two rows, and complete them to SU(3)."""
    first, second = matrices[..., 0, :], matrices[..., 1, :]
    first = first / np.linalg.norm(first, axis=-1, keepdims=True)
    for _ in range(2):  # once leaves nearly parallel rows short of orthogonal
        second = second - first * np.sum(first.conj() * second, axis=-1, keepdims=True)
        second = second / np.linalg.norm(second, axis=-1, keepdims=True)
    rows = np.stack([first, second, np.cross(first, second).conj()], axis=-2)
    return np.ascontiguousarray(rows, np.complex128)


def exp(x: Reals, origin: Links) -> tuple[Links, Callable[[Links], Reals]]:
    """The field exp(i x . lambda) `origin`, with eight reals x per link, and its chain rule.

    The chain rule turns a function's force at that field into its derivatives in `x`.
    """
    angles, axes = np.linalg.eigh((x.reshape(-1, 8) @ GELL_MANN).reshape(origin.shape))

    def gradient(force: Links) -> Reals:
        gaps = angles[..., :, None] - angles[..., None, :]
        # The derivative of exp(i A) averages exp(-i s A) T exp(i s A) over 0 < s < 1.
        averaging = np.exp(-0.5j * gaps) * np.sinc(gaps / (2 * np.pi))
        averaged = axes @ (dagger(axes) @ force @ axes * averaging) @ dagger(axes)
        return np.asarray(-(averaged.reshape(-1, 9) @ GELL_MANN.conj().T).imag.ravel())

    return axes * np.exp(1j * angles)[..., None, :] @ dagger(axes) @ origin, gradient


def lattice_of(links: Links) -> Lattice:
    """The lattice that an array's shape implies."""
    shape = links.shape
    if len(shape) < 4 or shape[-3:] != (len(shape) - 3, 3, 3):
        raise InputError(f"links must have the shape (Nt, N1, ..., d, 3, 3), not {shape}")
    return Lattice(shape[:-3])


def checked_links(array: ArrayLike, lattice: Lattice | None = None) -> Links:
    """`array` as contiguous links with unchanged values, if it is an SU(3) field on `lattice`."""
    try:
        links = np.ascontiguousarray(array, np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError("links must be an array of complex numbers") from error
    found = lattice_of(links)
    if lattice is not None and found != lattice:
        raise InputError(f"the links are for the lattice {found}, not {lattice}")
    if not np.isfinite(links).all():
        raise InputError("the links hold NaN or infinity")
    with np.errstate(all="ignore"):
        distance = np.maximum(
            np.abs(links @ dagger(links) - np.eye(3)).max(axis=(-1, -2)),
            np.abs(np.linalg.det(links) - 1),
        )
    if not distance.max() <= TOLERANCE:
        *site, direction = map(int, np.unravel_index(distance.argmax(), distance.shape))
        raise InputError(
            f"the link at site {site} in direction {direction} is {distance.max():.1e} from SU(3), "
            f"past the tolerance of {TOLERANCE:g}: reunitarise the field"
        )
    return links
