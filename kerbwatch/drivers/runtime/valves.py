"""Moves an analyser's valves for its checks, and always back to sampling.

Before a valve moves, that fact is written to disk. It is erased only once the analyser has been
seen sampling again. So after a crash, the next start returns the valve to sampling.

That holds even if the instrument has been renamed. On a stop, the valves are returned first, and
the exit code is 1 if that fails.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from kerbwatch.config.ports import MAIN
from kerbwatch.drivers.links.transports import LinkError
from kerbwatch.drivers.protocol import Driver, ProtocolError, Sample
from kerbwatch.drivers.runtime.checks import CHECK_GASES, Checks
from kerbwatch.drivers.runtime.conversation import Conversation, NoResponse, RawKind, RawSink
from kerbwatch.drivers.runtime.quality import SAMPLE, Memory
from kerbwatch.model.faults import Fault
from kerbwatch.model.time import LAST_TIME_MS

_PERSIST_S = 10
_TRIES = 3  # some protocols do not answer the command, and the analyser may have missed it


class Valves:
    def __init__(
        self,
        checks: Checks,
        driver: Driver[Any],
        memory: Memory,
        record: RawSink,
        persist: Callable[[], Awaitable[None]] | None,
    ) -> None:
        self.fault = Fault(checks.subject, "it is sampling again", is_critical=True)
        self._checks = checks
        self._driver = driver
        self._memory = memory
        self._record = record
        self._persist = persist
        self._tries = 0  # how often the command for the requested gas has been sent

    async def follow_schedule(self, conversation: Conversation, time_ms: int) -> None:
        """Move the valves as the schedule of checks requires. Call this before each reading."""
        checks, memory = self._checks, self._memory
        gas = checks.advance(time_ms)
        if not checks.moves_valves:
            if not memory.moved_at:
                self._set_requested_gas(gas, time_ms)  # only so that the readings are flagged
                return
            gas = ""  # a valve that was moved under an earlier station file must still return
        if gas and not memory.valve:
            memory.moved_at = checks.place
            self._set_requested_gas(gas, time_ms)
            if not await self._write_to_disk():
                checks.abandon("the journal could not be written")
                gas = ""
        if gas:
            self._set_requested_gas(gas, time_ms)
            if self._tries == 0 or (gas not in checks.instrument_flags and self._tries < _TRIES):
                await self._send_command(conversation, gas)
        elif memory.valve:
            await self._return_to_sampling(conversation, time_ms)

    async def end_interrupted_check(self, conversation: Conversation, time_ms: int) -> None:
        """If a stop or a lost link has cut a check short, report it and switch to sampling."""
        if self._memory.moved_at:
            self._checks.abandon("the check was interrupted")
            self._set_requested_gas(SAMPLE, time_ms)
            await self._send_command(conversation, SAMPLE)

    async def before_closing(self, conversation: Conversation, time_ms: int) -> None:
        """Leave the analyser sampling, and raise a fault if that cannot be confirmed."""
        if self._memory.moved_at and MAIN in conversation.links:
            try:
                await self.end_interrupted_check(conversation, time_ms)
                # Most protocols do not answer the command, so only a reading shows that it came.
                sample = await conversation.run(self._driver.poll(time_ms))
                if isinstance(sample, Sample) and sample.flags & CHECK_GASES:
                    raise ProtocolError("it did not follow the command")
            except (LinkError, NoResponse, ProtocolError) as error:
                self.fault.raise_(f"IT MAY STILL BE ON CHECK GAS: {error}", "left")
        self._tries = 0

    async def _return_to_sampling(self, conversation: Conversation, time_ms: int) -> None:
        """Send the command a few times, and then for as long as the analyser shows check gas."""
        self._set_requested_gas(SAMPLE, time_ms)
        if self._tries < _TRIES:
            await self._send_command(conversation, SAMPLE)
        elif self._checks.instrument_flags & CHECK_GASES:
            self.fault.raise_("IT HAS NOT RETURNED TO SAMPLING; trying again", "stuck")
            await self._send_command(conversation, SAMPLE)
        else:
            self._memory.moved_at = ""
            self._set_requested_gas("", time_ms)
            self.fault.clear()

    def _set_requested_gas(self, gas: str, time_ms: int) -> None:
        """Remember and journal a change of the requested gas. This sends no command."""
        if gas != self._memory.valve:
            self._memory.valve = gas
            self._tries = 0
            if gas:
                self._memory.settled_ms = LAST_TIME_MS
            self._record(time_ms, RawKind.VALVE, gas.encode())

    async def _write_to_disk(self) -> bool:
        """Wait until the memory is on disk. Return False if that takes too long."""
        try:
            async with asyncio.timeout(_PERSIST_S):
                if self._persist:
                    await self._persist()
        except TimeoutError:
            return False
        return True

    async def _send_command(self, conversation: Conversation, gas: str) -> None:
        try:
            await conversation.run(self._driver.switch_valves_to(gas))
        except ProtocolError as error:
            self.fault.raise_(f"it cannot be switched to {gas}: {error}", "refused")
        self._tries += 1
