"""What the commands print. Standard output is already silent on all ranks but the first."""

import cmath
import json
import sys

from hpcsubset.parallel import launcher
from hpcsubset.parallel.world import world


def is_first_rank() -> bool:
    """Whether this process speaks for the job. Starts no MPI."""
    if "mpi4py.MPI" in sys.modules and world().size > 1:
        return world().rank == 0
    found = launcher.detect()
    return found is None or found.rank == 0


def note(text: str) -> None:
    """A line on standard error, once for the whole job."""
    if is_first_rank():
        print(f"hpcsubset: {text}", file=sys.stderr, flush=True)


def print_json(data: object) -> None:
    """Strict JSON: a complex number is [re, im], and one that is not finite is null."""
    print(json.dumps(_plain(data), indent=2, allow_nan=False))


def _plain(data: object) -> object:
    if hasattr(data, "tolist"):  # numpy's arrays and scalars
        data = data.tolist()
    match data:
        case dict():
            return {str(key): _plain(value) for key, value in data.items()}
        case list() | tuple():
            return [_plain(value) for value in data]
        case complex():
            return [data.real, data.imag] if cmath.isfinite(data) else None
        case float():
            return data if cmath.isfinite(data) else None
    return data
