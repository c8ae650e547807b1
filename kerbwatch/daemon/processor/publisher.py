"""Publishes new and changed results on MQTT. One that is too large does not hold up the rest.

It is sent with `details_left_out` and no `details`, or else not at all, and the status warns of it.
Each message on changes replaces the one before, and a test that has left the station file gets a
last one with `in_force` false.
"""

import asyncio
import math
import time
from typing import NoReturn

from kerbwatch.config.station import Station
from kerbwatch.daemon.mqtt import messages
from kerbwatch.daemon.mqtt.connection import Connection
from kerbwatch.daemon.store.results import Revision
from kerbwatch.daemon.store.store import Store
from kerbwatch.daemon.tasks import wait_and_clear
from kerbwatch.model.faults import Fault
from kerbwatch.model.results import Changes, Factors
from kerbwatch.model.time import Clock

_RESULTS_AT_ONCE = 100
_ROWS_AT_ONCE = 3000  # of windows' factors and details, which take about 1 kB each
_CURSOR_KEY = "results to MQTT"  # the id of the last result that was published
_ATTEMPTS = 3
_ALWAYS_FITS_BYTES = 2000  # a status is as large
_LIMIT_HOLDS_S = 6 * 3600  # after this, the broker is tried with whole results again


class Publisher:
    """Set `changed` when there is something new.

    A broker does not tell its limit on the size of a message, but closes the connection. So after a
    lost connection the results go one by one, and one that breaks it three times is too large.
    """

    def __init__(self, store: Store, station: Station, clock: Clock) -> None:
        self._store, self._station, self._clock = store, station, clock
        self.changed = asyncio.Event()
        self.is_wanted = True  # false where nobody can be listening
        self.fault = Fault("processor", "whole results are tried on MQTT again")
        self._singly_until = 0  # the last id of the results that were on their way
        self._attempts = (0, 0)  # a result's size, and how often it was tried in a row
        self._limit_bytes, self._limit_found_at = math.inf, 0.0

    def unpublished(self) -> list[Revision]:
        """Return the next results. Call it as a transaction."""
        if not self.is_wanted:
            return []
        cursor = self._store.get_value(_CURSOR_KEY, 0)
        revisions, rows = [], 0
        for revision in self._store.revisions_after(cursor, _RESULTS_AT_ONCE, self._clock.now_ms()):
            revisions.append(revision)
            if isinstance(window := revision.result, Factors):
                rows += len(window.factors) + len(window.withheld) + len(window.details)
            if rows >= _ROWS_AT_ONCE:
                break
        return revisions

    async def run(self, connection: Connection) -> NoReturn:
        while True:
            if time.monotonic() - self._limit_found_at > _LIMIT_HOLDS_S:
                self._limit_bytes = math.inf
                self.fault.clear()
            revisions = await self._store.run(self.unpublished)
            if not revisions:
                await wait_and_clear(self.changed, None)
            elif revisions[0].id <= self._singly_until:
                for revision in revisions:
                    await self._publish_alone(connection, revision)
                    await self._store.run(self._store.set_value, _CURSOR_KEY, revision.id)
            else:
                self._singly_until = revisions[-1].id
                await asyncio.gather(*(self._publish(connection, one) for one in revisions))
                await self._store.run(self._store.set_value, _CURSOR_KEY, revisions[-1].id)

    async def _publish_alone(self, connection: Connection, revision: Revision) -> None:
        size = len(self._payload(revision))
        count = self._attempts[1] if self._attempts[0] == size else 0
        if count >= _ATTEMPTS and size > _ALWAYS_FITS_BYTES:
            # Results of one kind differ a little in size, and each trial costs the connection.
            self._limit_bytes, self._limit_found_at = 0.8 * size, time.monotonic()
            self.fault.raise_(
                f"the broker does not take a result of {size} bytes, so large ones go on MQTT"
                " without their details, or not at all; InfluxDB gets them whole. Raise the"
                " broker's max_packet_size to 16 MB",
                "large",
            )
        self._attempts = size, count + 1
        await self._publish(connection, revision)
        self._attempts = (0, 0)

    async def _publish(self, connection: Connection, revision: Revision) -> None:
        if payload := self._payload(revision):
            topic = messages.result_topic(self._station, revision.result)
            # A corrected past must not replace the present.
            await connection.publish(topic, payload, qos=1, retain=revision.is_newest)

    def _payload(self, revision: Revision) -> bytes:
        """Return the message, which is empty if the result is not to be published."""
        if isinstance(revision.result, Changes) and not revision.is_newest:
            return b""
        payload = messages.result_payload(self._station, revision.result)
        if len(payload) > self._limit_bytes:
            payload = messages.result_payload(self._station, revision.result, has_details=False)
        return payload if len(payload) <= self._limit_bytes else b""
