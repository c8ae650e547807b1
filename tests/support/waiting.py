"""Tests wait on conditions. The limit only turns a hang into a failure."""

import asyncio
import time

LIMIT_S = 90


def until(condition, what):
    deadline = time.monotonic() + LIMIT_S
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return outcome


async def eventually(condition, what):
    deadline = time.monotonic() + LIMIT_S
    while True:
        outcome = condition()
        if outcome := await outcome if asyncio.iscoroutine(outcome) else outcome:
            return outcome
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.01)
