"""A clock that is advanced by the caller, so that a simulation can run days in seconds."""

import asyncio


class SteppedClock:
    """A `Clock` whose time changes only through `set` and `pause`.

    It reports itself as synchronised, and its monotonic time jumps with it, so the daemon does not
    report a jump as a clock fault.
    """

    computer = "simulated"

    def __init__(self, start_ms: int) -> None:
        self._now_ms = start_ms
        self._sleepers: dict[asyncio.Future[None], int] = {}
        self._sleeper_added = asyncio.Event()

    def now_ms(self) -> int:
        return self._now_ms

    def steady_ms(self) -> int:
        return self._now_ms

    def is_synchronised(self) -> bool:
        return True

    async def sleep_until(self, time_ms: int) -> None:
        if time_ms > self._now_ms:
            wakeup = asyncio.get_running_loop().create_future()
            self._sleepers[wakeup] = time_ms
            self._sleeper_added.set()
            try:
                await wakeup
            finally:
                self._sleepers.pop(wakeup, None)

    async def pause(self, duration_ms: int) -> None:
        self._now_ms += duration_ms

    def set(self, time_ms: int, wake: bool = True) -> None:
        """Set the time, and wake the tasks that are due.

        With `wake=False` no task is woken, so time passes without a further reading.
        """
        self._now_ms = time_ms
        for wakeup, due_ms in list(self._sleepers.items()):
            if wake and due_ms <= time_ms:
                del self._sleepers[wakeup]
                if not wakeup.done():
                    wakeup.set_result(None)

    async def next_wakeup_ms(self, sleepers: int) -> int:
        """Wait until this many tasks are asleep, and return the time when the first is due."""
        while len(self._sleepers) < sleepers:
            self._sleeper_added.clear()
            await self._sleeper_added.wait()
        return max(min(self._sleepers.values()), self._now_ms)
