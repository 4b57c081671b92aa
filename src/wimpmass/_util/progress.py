"""Progress on standard error, for work that turns out to take a while.

    for mass in tracked(masses, "Masses"): ...

    with reporting_progress("Toys", total) as advance: ...

Only the outermost use in the main process shows, so any layer may report its own work.
"""

from __future__ import annotations

import contextlib
import datetime
import multiprocessing
import operator
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

SWITCH = "WIMPMASS_PROGRESS"
_QUIET_SECONDS, _BAR_SECONDS, _LOG_SECONDS = 2.0, 0.25, 30.0
_BAR_WIDTH = 20

_outermost = threading.Lock()


class _Meter:
    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._start = time.monotonic()
        # The pace counts from the first step, which may include compiling or resuming.
        self._first_step: tuple[float, int] | None = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        self._first_step = self._first_step or (time.monotonic(), self._done)

    def _line(self, as_bar: bool) -> str:
        now, done, total = time.monotonic(), self._done, self._total
        parts = [f"{self._label}:"]
        if total and as_bar:
            parts.append(f"[{'#' * (_BAR_WIDTH * min(done, total) // total):-<{_BAR_WIDTH}}]")
        if total or done:
            parts.append(f"{done}/{total} in" if total else f"{done} in")
        line = " ".join([*parts, _clock(now - self._start)])
        since, before = self._first_step or (now, done)
        if before < done < total:
            line += f", {_clock((now - since) * (total - done) / (done - before))} left"
        return line

    def show(self, ended: threading.Event, delay: float) -> None:
        """Write lines from `delay` seconds on, and a last one when the work has ended."""
        if delay and ended.wait(delay):
            return
        stream, width = sys.stderr, 0
        with contextlib.suppress(OSError, ValueError, AttributeError):  # closed, or None
            as_bar = stream.isatty() or type(stream).__module__.startswith("ipykernel")
            while True:
                last, line = ended.is_set(), self._line(as_bar)
                width = len(line := line.ljust(width)) * as_bar
                # With the cursor left at the start, any other message writes over the bar.
                stream.write(line + ("\r" if as_bar and not last else "\n"))
                stream.flush()
                if last:
                    return
                ended.wait(_BAR_SECONDS if as_bar else _LOG_SECONDS)


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds))).removeprefix("0:")


def _is_wanted() -> bool:
    silenced = os.environ.get(SWITCH, "").lower() in ("0", "false", "no", "off")
    return not silenced and multiprocessing.parent_process() is None


@contextlib.contextmanager
def reporting_progress(
    label: str, total: int = 0, shown: bool | None = None
) -> Iterator[Callable[..., None]]:
    """Gives `advance(steps=1)`. Without a total, only the steps and the time are shown.

    `shown=False` silences the block and all within it, and True shows it from the start.
    """
    meter, ended = _Meter(label, total), threading.Event()
    with contextlib.ExitStack() as stack:
        if _outermost.acquire(blocking=False):
            stack.callback(_outermost.release)
            if _is_wanted() if shown is None else shown:
                delay = 0 if shown else _QUIET_SECONDS
                writer = threading.Thread(target=meter.show, args=(ended, delay), daemon=True)
                writer.start()
                stack.callback(writer.join)
                stack.callback(ended.set)
        yield meter.advance


def tracked(items: Iterable[Item], label: str, total: int = 0) -> Iterator[Item]:
    """The items, each counted as done when the next is asked for."""
    with reporting_progress(label, total or operator.length_hint(items)) as advance:
        for item in items:
            yield item
            advance()
