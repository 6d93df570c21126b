"""When a job must stop early: at a signal, at its wall time, or shortly before SLURM ends it."""

import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hpcsubset.parallel.watchdog import watchdog
from hpcsubset.parallel.world import Communicator, rank_and_size

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# These stop a job only where they would kill it: not under nohup, or if a script handles them.
_FATAL_SIGNALS = (signal.SIGHUP, signal.SIGUSR2, signal.SIGXCPU)
SLURM_MARGIN = 30.0  # seconds before the end; a short job gives up a quarter of its time instead

_received: list[int] = []
_old_handlers: dict[int, Any] = {}
_watched: list["Stop"] = []  # those made since the signals have been caught
_watching = ExitStack()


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
        return self.passed_limit()

    def passed_limit(self) -> str:
        return self._limit if time.monotonic() >= self._deadline else ""

    def agreed(self, communicator: Communicator) -> str:
        """Collective: the reason of the first rank that has one, or ""."""
        return next(filter(None, communicator.allgather(self.reason())), "")


@contextmanager
def stopping(wall_time: float | None = None) -> Iterator[Stop]:
    """A `Stop`, for a block in which the stop signals are caught."""
    with catching_signals():
        stop = Stop(wall_time)
        if _old_handlers:
            _watched.append(stop)
        yield stop


def _seconds_that_slurm_allows() -> float:
    """SLURM sets the variable once. If its time has passed, the job's limit has been raised."""
    end = os.environ.get("SLURM_JOB_END_TIME", "").strip()
    left = float(end) - time.time() if end.isdecimal() else 0.0
    return left - min(SLURM_MARGIN, left / 4) if left > 0 else math.inf


def received_signal() -> int:
    """The number of the first signal that this rank has caught, or 0."""
    return _received[0] if _received else 0


def _record(number: int, _frame: object) -> None:
    _received.append(number)


@contextmanager
def catching_signals() -> Iterator[None]:
    """Record the stop signals for the length of a block, then put the old handlers back.

    Blocks nest, so that a command of many runs also sees a signal that falls between two. In a
    job of several ranks, a watchdog ends the process if a stop takes too long.
    """
    if _old_handlers or threading.current_thread() is not threading.main_thread():
        yield
        return
    for number in STOP_SIGNALS + _FATAL_SIGNALS:
        if number in STOP_SIGNALS or signal.getsignal(number) == signal.SIG_DFL:
            _old_handlers[number] = signal.signal(number, _record)
    try:
        rank, size = rank_and_size()
        if size > 1:
            _watching.enter_context(watchdog(rank, set(_old_handlers), _passed_limit))
        yield
    finally:
        # A process pool sends SIGTERM to its workers, and then waits for them to end.
        is_worker = multiprocessing.parent_process() is not None
        release_signals((signal.SIGTERM,) if is_worker else ())


@contextmanager
def ended_by_sigterm() -> Iterator[None]:
    """For the start of MPI, which can hang where no handler runs. There is nothing to save yet."""
    if signal.SIGTERM in _old_handlers:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        if signal.SIGTERM in _old_handlers:
            signal.signal(signal.SIGTERM, _record)


def _passed_limit() -> str:
    return next(filter(None, (stop.passed_limit() for stop in _watched)), "")


def release_signals(repeat: Container[int] = STOP_SIGNALS + _FATAL_SIGNALS) -> None:
    """Put the old handlers back, and give them those of the caught signals that are to `repeat`."""
    _watching.close()
    _watched.clear()
    while _old_handlers:
        number, handler = _old_handlers.popitem()
        signal.signal(number, signal.SIG_DFL if handler is None else handler)
    caught, _received[:] = list(_received), []
    for number in caught:
        if number in repeat:
            signal.raise_signal(number)


def ignore_signals_until_exit() -> None:
    """For a process whose work is done, so that its exit code is its own.

    Once one rank has left with a code other than 0, srun sends the rest SIGTERM. If one of them
    died of it, srun would report that in place of 75, and the job would not be requeued.
    """
    for number in (signal.SIGUSR1, signal.SIGTERM, *_FATAL_SIGNALS):
        signal.signal(number, signal.SIG_IGN)
