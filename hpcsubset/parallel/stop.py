"""When a job must stop early: at a signal, at its wall time, or shortly before SLURM ends it."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcsubset.parallel.world import Communicator

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
SLURM_MARGIN = 30.0  # seconds before the end; a short job gives up a quarter of its time instead

_received: list[int] = []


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
        if number := reported_signal or received_signal():
            return signal.Signals(number).name
        return self._limit if time.monotonic() >= self._deadline else ""

    def agreed(self, communicator: Communicator) -> str:
        """Collective: the reason of the first rank that has one, or ""."""
        return next(filter(None, communicator.allgather(self.reason())), "")


@contextmanager
def stopping(wall_time: float | None = None) -> Iterator[Stop]:
    """A `Stop`, for a block in which the stop signals are caught."""
    with catching_signals():
        yield Stop(wall_time)


def _seconds_that_slurm_allows() -> float:
    end = os.environ.get("SLURM_JOB_END_TIME", "").strip()
    if not end.isdecimal() or not int(end):
        return math.inf
    left = int(end) - time.time()
    return left - min(SLURM_MARGIN, left / 4)


def received_signal() -> int:
    """The number of the first signal that this rank has caught, or 0."""
    return _received[0] if _received else 0


def _record(number: int, _frame: object) -> None:
    _received.append(number)


@contextmanager
def catching_signals() -> Iterator[None]:
    """Record the stop signals for the length of a block, then put the old handlers back.

    Blocks nest, so that a command of many runs also sees a signal that falls between two.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) is _record:
        yield
        return
    old = {number: signal.signal(number, _record) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in old.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


def ignore_signals_until_exit() -> None:
    """For a process whose work is done, so that its exit code is its own.

    Once one rank has left with a code other than 0, srun sends the rest SIGTERM. If one of them
    died of it, srun would report that in place of 75, and the job would not be requeued.
    """
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
