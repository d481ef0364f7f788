"""Telling what long work is doing: on one line of a terminal, or as plain lines in a file.

Outside `reporting`, and on other threads than the one that entered it, nothing is told.
"""

import importlib.util
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

# In seconds: how long work runs before it is shown unasked, and between the lines of one stage.
_TERMINAL_DELAY, _FILE_DELAY, _BETWEEN_LINES = 2, 30, 10


class _Reporter:
    def __init__(self, *, at_once: bool) -> None:
        self.started, self.stage = time.monotonic(), ""
        self.told, self.last_line = "", -float("inf")
        self.delay = 0 if at_once else _FILE_DELAY
        self.bar: Any = None
        if sys.stderr.isatty() and importlib.util.find_spec("tqdm"):
            delay = 0 if at_once else _TERMINAL_DELAY
            tqdm = importlib.import_module("tqdm").tqdm
            self.bar = tqdm(bar_format="{elapsed} {desc}", leave=False, delay=delay, miniters=0)

    def tell(self, detail: str = "") -> None:
        text, seconds = self.stage + detail, time.monotonic() - self.started
        if self.bar is not None:
            self.bar.set_description_str(text, refresh=False)
            self.bar.update()
        elif seconds >= self.delay and (
            self.stage != self.told or seconds >= self.last_line + _BETWEEN_LINES
        ):
            self.told, self.last_line = self.stage, seconds
            print(f"epsfastrom: {seconds:.0f} s: {text}", file=sys.stderr, flush=True)


_current: ContextVar[_Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def reporting(show: bool | None) -> Iterator[None]:
    """Show the progress of the work within; by default once it has proved slow."""
    reporter = None if show is False or sys.stderr is None else _Reporter(at_once=bool(show))
    token = _current.set(reporter)
    try:
        yield
    finally:
        _current.reset(token)
        if reporter is not None and reporter.bar is not None:
            reporter.bar.close()


def announce(stage: str) -> None:
    """A stage begins."""
    if reporter := _current.get():
        reporter.stage = stage
        reporter.tell()


def counted(items: Iterable[Item], total: int, noun: str) -> Iterator[Item]:
    """The same items, each of which is a step of the present stage."""
    reporter = _current.get()
    for count, item in enumerate(items, 1):
        yield item
        if reporter and total > 1:
            reporter.tell(f": {count} of {total} {noun}")
