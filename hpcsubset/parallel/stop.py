"""When a job must stop early: at a signal, at its wall time, or shortly before SLURM ends it."""

import math
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcsubset.parallel import signals
from hpcsubset.parallel.world import Communicator

SLURM_MARGIN = 30.0  # seconds before the end; a short job gives up a quarter of its time instead


class Stop:
    """The wall time counts from the moment this is made."""

    def __init__(self, wall_time: float | None = None) -> None:
        seconds, self._limit = min(
            (math.inf if wall_time is None else wall_time, "the wall time"),
            (_seconds_that_slurm_allows(), "SLURM's end time"),
        )
        self._deadline = time.monotonic() + seconds

    def reason(self, reported_signal: int = 0) -> str:
        """Why this rank wants to stop, or "". It may have heard of another rank's signal."""
        if number := reported_signal or signals.received():
            return signal.Signals(number).name
        return self._limit if time.monotonic() >= self._deadline else ""

    def agreed(self, communicator: Communicator) -> str:
        """Collective: the reason of the first rank that has one, or ""."""
        return next(filter(None, communicator.allgather(self.reason())), "")


@contextmanager
def stopping(wall_time: float | None = None) -> Iterator[Stop]:
    """A `Stop`, for a block in which the stop signals are caught."""
    with signals.catching():
        yield Stop(wall_time)


def _seconds_that_slurm_allows() -> float:
    end = os.environ.get("SLURM_JOB_END_TIME", "").strip()
    if not end.isdecimal() or not int(end):
        return math.inf
    left = int(end) - time.time()
    return left - min(SLURM_MARGIN, left / 4)
