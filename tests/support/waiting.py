"""Tests wait for conditions, not for fixed times. The limit only turns a hang into a failure."""

import asyncio
import time

LIMIT_S = 90


def until(condition, what):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + LIMIT_S
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return outcome


async def eventually(condition, what):
    """Like `until`, but for async tests. `condition` may be a coroutine function."""
    deadline = time.monotonic() + LIMIT_S
    while True:
        outcome = condition()
        if asyncio.iscoroutine(outcome):
            outcome = await outcome
        if outcome:
            return outcome
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.01)
