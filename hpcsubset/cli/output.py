"""What the commands print. Standard output is already silent on all ranks but the first."""

import cmath
import io
import json
import os
import select
import sys
from itertools import pairwise
from typing import Any

from hpcsubset.parallel import launcher
from hpcsubset.parallel.world import world

FAILURE = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL of sysexits.h: try again

_STDOUT, _STDERR = 1, 2
_UNITS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
_YEAR = 365.25 * 86400


class LossyStream(io.FileIO):
    """Drops what it cannot write, so that a closed pipe or a full log does not end the work."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest:
                if (count := super().write(rest)) is None:  # its owner has made it non-blocking
                    select.select([], [self], [])
                rest = rest[count:]
        except OSError as error:
            self.failure = self.failure or error
        return len(whole)


def protect_streams() -> LossyStream:
    """Make Python's standard output and error lossy, and return the first."""
    # If one of the three is closed, the next file would get its number, and the libraries' logs.
    while (unused := os.open(os.devnull, os.O_RDWR)) <= _STDERR:
        pass
    os.close(unused)
    output, errors = LossyStream(os.dup(_STDOUT), "w"), LossyStream(_STDERR, "w", closefd=False)
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(
            io.BufferedWriter(raw),
            old.encoding if old else "utf-8",
            "surrogateescape" if old and old.errors == "surrogateescape" else "backslashreplace",
            line_buffering=True,
        )
        for raw, old in ((output, sys.stdout), (errors, sys.stderr))
    )
    return output


def divert_library_output() -> None:
    """After `protect_streams`: send what MPI and HDF5 print to standard error, not into JSON."""
    if isinstance(getattr(getattr(sys.stdout, "buffer", None), "raw", None), LossyStream):
        os.dup2(_STDERR, _STDOUT)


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


def span(seconds: float) -> str:
    """A length of time for people: `35 ms`, `4.2 s`, `3 h 20 min`."""
    if seconds >= 2 * _YEAR:
        return f"{seconds / _YEAR:.3g} years"
    for (large, size), (small, part) in pairwise(_UNITS):
        if (rounded := round(seconds / part) * part) >= size:
            return f"{rounded // size} {large} {rounded % size // part} {small}"
    rounded_seconds = float(f"{seconds:.2g}")
    for unit, scale in (("s", 1.0), ("ms", 1e-3)):
        if rounded_seconds >= scale:
            return f"{rounded_seconds / scale:g} {unit}"
    return f"{rounded_seconds * 1e6:g} us" if seconds else "0 s"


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
