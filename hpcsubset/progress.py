"""What standard error shows: notes, and progress as a bar on a terminal or as lines in a log."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from hpcsubset.parallel.world import is_first_rank
from hpcsubset.text import span

_BAR = "{percentage:3.0f}%|{bar}| {desc}"
_ERASE_LINE = "\r\x1b[K"
_SECONDS_PER_REDRAW = 0.2
# In a log the lines become rarer: a run of a week leaves a thousand, and one of a minute ten.
_SHORTEST_PAUSE = 3.0
_LONGEST_PAUSE = 600.0
_PAUSE_SHARE = 0.25


def note(text: str) -> None:
    """A line on standard error, once for the whole job. A bar makes way for it."""
    if is_first_rank():
        start = _ERASE_LINE if _is_terminal() else ""
        print(f"{start}hpcsubset: {text}", file=sys.stderr, flush=True)


@contextmanager
def progress_meter(unit: str = "step", *, quiet: bool = False) -> Iterator["ProgressMeter"]:
    """A function to call, as often as one likes, with the work done and the total."""
    if quiet or not is_first_rank():
        yield ProgressMeter(unit, lambda share, text: None, lambda elapsed: math.inf)
    elif not _is_terminal():
        yield ProgressMeter(
            unit, lambda share, text: note(f"{int(100 * share)}%, {text}"), _log_pause
        )
    else:
        from tqdm import tqdm  # slow to load

        with tqdm(total=1.0, bar_format=_BAR, dynamic_ncols=True, leave=False) as bar:

            def draw(share: float, text: str) -> None:
                bar.n = share
                bar.set_description_str(text)

            yield ProgressMeter(unit, draw, lambda elapsed: _SECONDS_PER_REDRAW)


def _is_terminal() -> bool:
    """A bar does not fit one that reports no size."""
    if sys.stderr is None or not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        return False
    with suppress(OSError):
        return all(os.get_terminal_size(sys.stderr.fileno()))
    return True


def _log_pause(elapsed: float) -> float:
    return min(max(_PAUSE_SHARE * elapsed, _SHORTEST_PAUSE), _LONGEST_PAUSE)


class ProgressMeter:
    """Measures the pace from its first call on, so that a resumed run's old steps do not count."""

    def __init__(
        self, unit: str, report: Callable[[float, str], None], pause: Callable[[float], float]
    ) -> None:
        self.remark = ""  # for the end of each line
        self.is_lower_bound = False  # whether the total may be far more
        self._unit = unit
        self._report = report
        self._pause = pause
        self._first: tuple[float, float] | None = None  # the time and the work done
        self._due = pause(0.0)
        self._done = 0.0

    def counter(self, total: float) -> Callable[[float], None]:
        """A function to call with each further piece of work, of which there is this much."""

        def add(work: float) -> None:
            self._done += work
            self(self._done, total)

        add(0)
        return add

    def __call__(self, done: float, total: float) -> None:
        now = time.monotonic()
        start, done_before = self._first = self._first or (now, done)
        if (elapsed := now - start) < self._due or total <= 0:
            return
        self._due = elapsed + self._pause(elapsed)
        text = f"{int(done)} of {int(total)} {self._unit}s, {span(elapsed)} elapsed"
        if done_before < done < total:
            left = span(elapsed * (total - done) / (done - done_before))
            text += f", {'at least' if self.is_lower_bound else 'about'} {left} left"
        self._report(min(done / total, 1.0), f"{text}; {self.remark}" if self.remark else text)
