"""End a job whose ranks cannot finish a stop, because one of them is frozen or out of reach.

MPI has no time-outs, so the others would wait for it for ever. To leave at any moment is safe,
since no checkpoint is changed in place, and the launcher then kills the remaining ranks.
"""

import os
import signal
import threading
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress

from hpcsubset.inputs import values
from hpcsubset.text import span

VARIABLE = "HPCSUBSET_STOP_TIMEOUT"
# The launcher kills the lost rank, and then reports that in place of our exit code. So a job script
# may name a file here, which is made instead.
FLAG_VARIABLE = "HPCSUBSET_LOST_RANK_FILE"
TIMEOUT = 120.0  # seconds; the job scripts ask for a stop 300 s before the time limit

_GLANCE = 0.2
_HEAD_START = 2.0  # of rank 0, so that the log has one message and not one from each rank


@contextmanager
def watchdog(rank: int, signals: Container[int], limit: Callable[[], str]) -> Iterator[None]:
    """Exit with 75 if the block outlasts one of the `signals`, or a `limit`, by the time-out.

    For the main thread, which has handlers for those signals. `limit` names one that has passed.
    """
    timeout = values.duration(VARIABLE, os.environ.get(VARIABLE) or TIMEOUT)
    has_ended = threading.Event()

    def watch(caught: Callable[[], bytes]) -> None:
        reason = ""
        while not reason and not has_ended.wait(_GLANCE):
            names = (signal.Signals(number).name for number in caught() if number in signals)
            reason = next(names, "") or limit()
        if not has_ended.wait(min(timeout + (_HEAD_START if rank else 0), threading.TIMEOUT_MAX)):
            _give_up(f"{span(timeout)} of {reason}")

    with _signals_as_they_arrive() as caught:
        (thread := threading.Thread(target=watch, args=[caught], daemon=True)).start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()


@contextmanager
def _signals_as_they_arrive() -> Iterator[Callable[[], bytes]]:
    """A function that gives their numbers, even while MPI keeps Python's handlers from running."""
    source, sink = os.pipe()
    os.set_blocking(source, False)
    os.set_blocking(sink, False)
    earlier = signal.set_wakeup_fd(sink, warn_on_full_buffer=False)

    def caught() -> bytes:
        numbers = b""
        with suppress(OSError):
            numbers = os.read(source, 4096)
            if earlier != -1:  # such as asyncio's
                os.write(earlier, numbers)
        return numbers

    try:
        yield caught
    finally:
        signal.set_wakeup_fd(earlier)
        caught()
        os.close(source)
        os.close(sink)


def _give_up(delay: str) -> None:
    """Without MPI, and without Python's streams, whose locks the main thread may hold."""
    text = (
        f"hpcsubset: error: the ranks did not stop within {delay}, so one may be lost. The last "
        f"checkpoint is intact: resume the job, and raise {VARIABLE} if it was only slow\n"
    )
    with suppress(OSError):
        os.write(2, text.encode())
    with suppress(OSError, KeyError):
        os.close(os.open(os.environ[FLAG_VARIABLE], os.O_WRONLY | os.O_CREAT, 0o666))
    os._exit(os.EX_TEMPFAIL)
