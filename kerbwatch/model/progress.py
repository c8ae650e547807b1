"""Lets a long computation report its progress, without knowing who shows it."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

# It is called with a description, the number of items done, and their total.
REPORTER: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("reporter", default=None)


def track(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Yield the items, and tell the current reporter how many are done."""
    report = REPORTER.get() or (lambda *_: None)
    for done, item in enumerate(items):
        report(description, done, len(items))
        yield item
    report(description, len(items), len(items))
