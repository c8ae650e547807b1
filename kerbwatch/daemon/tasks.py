"""Runs asyncio tasks side by side, and blocking work in threads."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from threading import Thread
from typing import Any, TypeVar

T = TypeVar("T")


async def run_until_first_ends(*work: Coroutine[Any, Any, Any]) -> Any:
    """Run the coroutines until the first one ends, and return its result or raise its error.

    The others are cancelled and awaited. Unlike with `asyncio.TaskGroup`, the error is not wrapped
    in a group, and a task that returns normally also ends the rest.
    """
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    return next(task for task in tasks if task in done).result()


async def wait_and_clear(event: asyncio.Event, timeout_s: float | None) -> None:
    """Wait until the event is set or the timeout has passed, and then clear the event."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    event.clear()


async def run_in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """Like `asyncio.to_thread`, but in a daemon thread, so that a hung call cannot block exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work(*arguments))
        except Exception as error:
            outcome.set_exception(error)

    outcome.set_running_or_notify_cancel()
    Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)
