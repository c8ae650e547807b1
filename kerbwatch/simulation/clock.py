"""A clock that moves only when it is told to, so that days pass in seconds."""

import asyncio


class SteppedClock:
    def __init__(self, start_ms: int) -> None:
        self._now_ms = start_ms
        self._sleepers: dict[asyncio.Future[None], int] = {}

    def now_ms(self) -> int:
        return self._now_ms

    async def sleep_until(self, time_ms: int) -> None:
        if time_ms > self._now_ms:
            alarm = asyncio.get_running_loop().create_future()
            self._sleepers[alarm] = time_ms
            try:
                await alarm
            finally:
                del self._sleepers[alarm]

    def set(self, time_ms: int, wake: bool = True) -> None:
        """Without `wake` the sleepers sleep on, so that time passes with no further reading."""
        self._now_ms = time_ms
        for alarm, due_ms in self._sleepers.items():
            if wake and due_ms <= time_ms and not alarm.done():
                alarm.set_result(None)
