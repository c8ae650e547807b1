"""The computer's clock."""

import asyncio
import ctypes
import time
import zlib
from functools import cached_property
from pathlib import Path

_EARLY_MS = 50  # a timer may fire this much too soon; any more, and the clock was set back
_TIMEX_BYTES = 512  # more than any kernel's struct timex; all zeros only reads the state
_TIME_ERROR = 5  # what adjtimex returns for a clock that is not synchronised


class SystemClock:
    """The clocks of this computer, as Linux keeps them."""

    def now_ms(self) -> int:
        return time.time_ns() // 1_000_000

    def steady_ms(self) -> int:
        """Return the time since boot, from a clock that cannot be set."""
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1_000_000

    @cached_property
    def computer(self) -> str:
        """An id of this computer that changes at each boot."""
        return f"{zlib.crc32(Path('/proc/sys/kernel/random/boot_id').read_bytes()):08x}"

    def is_synchronised(self) -> bool:
        """Return whether chrony, ntpd or systemd-timesyncd has told the kernel that it is."""
        state: int = self._libc.adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
        return 0 <= state < _TIME_ERROR

    @cached_property
    def _libc(self) -> ctypes.CDLL:
        return ctypes.CDLL(None)

    async def sleep_until(self, time_ms: int) -> None:
        """Sleep until that time of day. If the clock is set back meanwhile, do not wait for it."""
        await asyncio.sleep((time_ms - self.now_ms()) / 1000)
        left_ms = time_ms - self.now_ms()
        while 0 < left_ms <= _EARLY_MS:
            await asyncio.sleep(left_ms / 1000)
            left_ms = time_ms - self.now_ms()

    async def pause(self, duration_ms: int) -> None:
        await asyncio.sleep(duration_ms / 1000)
