"""One BLAS thread a rank, since the ranks already fill the cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def user_choice() -> str | None:
    """The variable by which the user has set a number of threads, if any."""
    return next((name for name in VARIABLES if os.environ.get(name, "").strip()), None)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread for the length of a block, unless the user says otherwise."""
    if user_choice():
        yield
        return
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, and only a loaded one is limited)

    with threadpool_limits(limits=1):
        yield
