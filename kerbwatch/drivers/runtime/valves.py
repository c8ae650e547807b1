"""Moves an analyser's valves for its checks, and always back to sampling.

That a valve may be off sample is on disk before it moves, and is forgotten only once the analyser
has been seen sampling. So after a crash, the next start brings it back.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from kerbwatch.config.ports import MAIN
from kerbwatch.drivers.links.transports import LinkError
from kerbwatch.drivers.protocol import Driver, ProtocolError
from kerbwatch.drivers.runtime.checks import Checks
from kerbwatch.drivers.runtime.conversation import Conversation, Raw, RawSink, Silence
from kerbwatch.drivers.runtime.quality import SAMPLE, Memory
from kerbwatch.model import flags
from kerbwatch.model.faults import Fault
from kerbwatch.model.time import LAST_TIME_MS

_PERSIST_S = 10
_TRIES = 3  # some protocols do not answer the command, and may have missed it


class Valves:
    def __init__(
        self,
        checks: Checks,
        driver: Driver[Any],
        memory: Memory,
        record: RawSink,
        persist: Callable[[], Awaitable[None]] | None,
    ) -> None:
        self._checks, self._driver, self._memory = checks, driver, memory
        self._record, self._persist = record, persist
        self.fault = Fault(checks.subject, "it is sampling again", is_grave=True)
        self._tries = 0

    async def move(self, conversation: Conversation, time_ms: int) -> None:
        """Does what the schedule asks, ahead of a reading."""
        checks, memory = self._checks, self._memory
        gas = checks.due(time_ms)
        if not checks.switches:
            if not memory.moved_at:
                self._set(gas, time_ms)
                return
            gas = ""
        if gas and not memory.valve:
            memory.moved_at = checks.place
            self._set(gas, time_ms)
            if not await self._is_persisted():
                checks.abandon("the journal could not be written")
                gas = ""
        if not (gas or memory.valve):
            return
        self._set(gas or SAMPLE, time_ms)
        if gas:
            if self._tries == 0 or (gas not in checks.shown and self._tries < _TRIES):
                await self._switch(conversation, gas)
        elif self._tries < _TRIES or checks.shown & {flags.ZERO, flags.SPAN}:
            if self._tries >= _TRIES:
                self.fault.raise_("IT HAS NOT RETURNED TO SAMPLING; trying on", "stuck")
            await self._switch(conversation, SAMPLE)
        else:
            memory.moved_at = ""
            self._set("", time_ms)
            self.fault.clear()

    async def release(self, conversation: Conversation, time_ms: int) -> None:
        """Ends a check that a stop or a lost link has cut short."""
        if self._memory.moved_at:
            self._checks.abandon("the check was interrupted")
            self._set(SAMPLE, time_ms)
            await self._switch(conversation, SAMPLE)

    async def leave(self, conversation: Conversation, time_ms: int) -> None:
        if self._memory.moved_at and MAIN in conversation.links:
            try:
                await self.release(conversation, time_ms)
                # Most protocols do not answer the command, so only a reading shows that it came.
                sample = await conversation.run(self._driver.poll(time_ms))
                if sample and sample.flags & {flags.ZERO, flags.SPAN}:
                    raise ProtocolError("it did not follow the command")
            except (LinkError, Silence, ProtocolError) as error:
                self.fault.raise_(f"IT MAY STILL BE ON CHECK GAS: {error}", "left")
        self._tries = 0

    def _set(self, gas: str, time_ms: int) -> None:
        if gas != self._memory.valve:
            self._memory.valve, self._tries = gas, 0
            if gas:
                self._memory.settled_ms = LAST_TIME_MS
            self._record(time_ms, Raw.VALVE, gas.encode())

    async def _is_persisted(self) -> bool:
        try:
            async with asyncio.timeout(_PERSIST_S):
                if self._persist:
                    await self._persist()
        except TimeoutError:
            return False
        return True

    async def _switch(self, conversation: Conversation, gas: str) -> None:
        try:
            await conversation.run(self._driver.switch(gas))
        except ProtocolError as error:
            self.fault.raise_(f"it cannot be switched to {gas}: {error}", "refused")
        self._tries += 1
