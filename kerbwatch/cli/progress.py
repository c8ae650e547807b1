"""Shows the progress of an analysis on stderr: as a bar on a terminal, and otherwise in the log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from kerbwatch.model.progress import REPORTER

if TYPE_CHECKING:
    from rich.progress import Progress

log = logging.getLogger("kerbwatch")

_FIRST_LINE_AFTER_S = 5.0
_BETWEEN_LINES_S = 15.0


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the progress of whatever calls `track` inside this block."""
    bar = _terminal_bar()
    token = REPORTER.set(bar.report if bar else ProgressLog().report)
    try:
        yield
    finally:
        REPORTER.reset(token)
        if bar:
            bar.close()


class ProgressLog:
    """Logs a line now and then, and none for work that is done in a few seconds."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._next_line_s = 0.0

    def report(self, description: str, done: int, total: int) -> None:
        now_s = self._clock()
        if done == 0:
            self._next_line_s = now_s + _FIRST_LINE_AFTER_S
        elif done < total and now_s >= self._next_line_s:
            log.info("%s: %d of %d", description, done, total)
            self._next_line_s = now_s + _BETWEEN_LINES_S


class _ProgressBar:
    """Draws a bar while there is work left, and then erases it."""

    def __init__(self, progress: "Progress") -> None:
        self._progress = progress
        self._task = progress.add_task("")

    def report(self, description: str, done: int, total: int) -> None:
        if done == 0:
            self._progress.reset(self._task, total=total, description=description)
        self._progress.update(self._task, completed=done)
        if done < total:
            self._progress.start()
        else:
            self.close()

    def close(self) -> None:
        self._progress.stop()


def _terminal_bar() -> _ProgressBar | None:
    """Return a bar, or None unless stderr is a terminal that can redraw a line."""
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    from rich import progress  # imported late, because it is slow to load
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_interactive:
        return None
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    return _ProgressBar(
        progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
    )
