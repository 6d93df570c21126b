"""What the commands print. Standard output is already silent on all ranks but the first."""

import io
import os
import select
import sys
from typing import Any

FAILURE = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL of sysexits.h: try again

_STDOUT, _STDERR = 1, 2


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
