"""Turn the signals that warn of a job's end into a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

_received: list[int] = []


def received() -> int:
    """The number of the first signal that this rank has caught, or 0."""
    return _received[0] if _received else 0


def _record(number: int, _frame: object) -> None:
    _received.append(number)


@contextmanager
def catching() -> Iterator[None]:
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


def ignore_until_exit() -> None:
    """For a process whose work is done, so that its exit code is its own.

    Once one rank has left with a code other than 0, srun sends the rest SIGTERM. If one of them
    died of it, srun would report that in place of 75, and the job would not be requeued.
    """
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
