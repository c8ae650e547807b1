"""The computer's clock."""

import asyncio
import time

_EARLY_MS = 50  # a timer may fire this much too soon; any more, and the clock was set back


class SystemClock:
    def now_ms(self) -> int:
        return time.time_ns() // 1_000_000

    async def sleep_until(self, time_ms: int) -> None:
        await asyncio.sleep((time_ms - self.now_ms()) / 1000)
        while 0 < (left_ms := time_ms - self.now_ms()) <= _EARLY_MS:
            await asyncio.sleep(left_ms / 1000)

    async def pause(self, duration_ms: int) -> None:
        await asyncio.sleep(duration_ms / 1000)
