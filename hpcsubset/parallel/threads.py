"""One BLAS thread per rank, since the ranks already fill the cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# Every BLAS but Apple's reads the common variable, unless one of its own is set.
_COMMON = "OMP_NUM_THREADS"
_OWN = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


def default_to_one() -> None:
    """For a command, before BLAS loads: a node full of ranks may not be allowed a pool each."""
    if not _is_set(_COMMON):
        os.environ[_COMMON] = "1"
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", os.environ[_COMMON])  # Apple's Accelerate


def pools() -> dict[str, int]:
    """The number of threads of each kind of BLAS in this process."""
    libraries = sorted(_blas().info(), key=lambda library: library["num_threads"])
    return {library["internal_api"]: library["num_threads"] for library in libraries}


def blas_kernels() -> str:
    """Those that BLAS has chosen for this CPU, whatever the instruction set of our own kernels."""
    names = {each.get("architecture") or each["internal_api"] for each in _blas().info()}
    return " ".join(sorted(names)) or "unknown"


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread for the length of a block, unless the user says otherwise."""
    if _is_set(_COMMON):
        yield
        return
    unset = [kind for kind in pools() if not any(map(_is_set, _OWN.get(kind, ())))]
    with _blas().select(internal_api=unset).limit(limits=1):
        yield


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, and only a loaded one is seen)

    return ThreadpoolController().select(user_api="blas")


def _is_set(variable: str) -> bool:
    return bool(os.environ.get(variable, "").strip())
