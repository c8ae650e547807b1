"""Sends a journal's blocks until the processor has given a receipt for each.

Brokers lose messages that they have acknowledged, so their acknowledgement is not even asked for.
"""

import asyncio
import logging
import time
from typing import NoReturn

import msgspec

from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.acquirer.journal import Journal
from kerbwatch.daemon.mqtt.connection import Connection, stay_connected
from kerbwatch.daemon.mqtt.messages import FORMAT, Receipt, blocks_topic, receipts_topic
from kerbwatch.daemon.tasks import together, woken
from kerbwatch.model.faults import Backoff, Fault, Pulse

log = logging.getLogger("kerbwatch")

WINDOW = 64  # the blocks that may be on their way beyond the receipt, at the least
_MESSAGES_A_WINDOW = 64
_WINDOW_S = 1  # it grows to what is confirmed in this time, which is how long a live block queues
_WINDOW_BYTES = 4 * 2**20
_MESSAGE_BYTES = 128 * 2**10
_READ_AT_ONCE = 256
_OVERDUE_S = 20  # when missing receipts become a fault


class Sender:
    def __init__(
        self, journal: Journal, station: Station, site: str, broker: Broker, is_whole: bool = False
    ) -> None:
        """`is_whole`: the journal will not grow, and is to count all at once or not at all."""
        self._whole = {"whole": journal.last()} if is_whole else {}
        self._journal, self._station, self._site, self._broker = journal, station, site, broker
        self.last = journal.last()
        self.receipt = max(journal.recall("receipt", 0), journal.oldest() - 1)
        subject = f'site "{site}"'
        self.broker_fault = Fault(f"{subject}, broker {broker}", "connected", is_grave=True)
        self.overdue = Fault(subject, "the processor is confirming readings again", is_grave=True)
        self.pulse = Pulse(f"{subject}, sending")
        self._sent = self._newest_sent = 0
        self._changed = asyncio.Event()
        self._resend = Backoff(first_s=2, longest_s=30)
        self._progress_at = self._heard_at = 0.0
        self._window, self._block_bytes = WINDOW, 1.0
        self._measured = (0.0, 0)  # a time, and the receipt then

    @property
    def backlog(self) -> int:
        """Blocks without a receipt."""
        return max(self.last - self.receipt, 0)

    def appended(self, last: int) -> None:
        if not self.backlog:
            self._progress_at = self._heard_at = time.monotonic()
        self.last = last
        self._changed.set()

    async def run(self) -> NoReturn:
        await stay_connected(self._broker, self._site, self.broker_fault, self.pulse, self._deliver)

    async def _deliver(self, connection: Connection) -> None:
        await connection.subscribe(receipts_topic(self._station, self._site, self._journal.id))
        self._newest_sent, self._heard_at = self.last, time.monotonic()
        self._start_again()
        self._resend.reset()
        await together(self._take_receipts(connection), self._send(connection))

    def _start_again(self) -> None:
        self._sent, self._window, self._progress_at = self.receipt, WINDOW, time.monotonic()
        self._measured = self._progress_at, self.receipt

    async def _take_receipts(self, connection: Connection) -> None:
        while True:
            for message in await connection.receive(WINDOW):
                try:
                    number = msgspec.json.decode(message.payload, type=Receipt).number
                except (ValueError, RecursionError):
                    continue
                if number > self.last and number > await self._journal.run(self._journal.last):
                    # New blocks would be taken for repeats, and be lost.
                    log.warning(
                        'site "%s": the journal is behind the processor, as after a restore;'
                        " sending it again under a new identity",
                        self._site,
                    )
                    self._journal.id = await self._journal.run(self._journal.rename)
                    self.receipt = 0
                    return
                self._confirm(number)

    def _confirm(self, number: int) -> None:
        """The latest receipt holds even if it is lower: the processor has then lost its store."""
        now = self._heard_at = time.monotonic()
        if number != self.receipt:
            self._sent = max(self._sent, number) if number > self.receipt else number
            self.receipt, self._progress_at = number, now
        then, before = self._measured
        if number - before >= self._window or now - then >= _WINDOW_S:
            wanted = (number - before) * _WINDOW_S / max(now - then, 1e-3)
            most = min(2 * self._window, _WINDOW_BYTES / self._block_bytes)
            self._window, self._measured = max(WINDOW, int(min(wanted, most))), (now, number)
        self._resend.reset()
        self.overdue.clear()
        self._changed.set()

    async def _send(self, connection: Connection) -> NoReturn:
        while True:
            self.pulse.beat()
            now = time.monotonic()
            if self.backlog and now - self._progress_at > self._resend.wait_s:
                self._resend.next_s()
                self._start_again()
            if self.backlog and now - self._heard_at > _OVERDUE_S:
                self.overdue.raise_("no receipt from the processor; readings wait in the journal")

            oldest = await self._journal.run(self._journal.oldest)
            first = max(self._sent + 1, oldest)
            allowed = min(self.last, max(self.receipt, oldest - 1) + self._window)
            through = min(allowed, first + _READ_AT_ONCE - 1)
            self._sent = max(self._sent, through)
            # The newest go at once, so that live data does not queue behind a backlog.
            live = max(self._sent, self._newest_sent, self.last - WINDOW // 8) + 1, self.last
            self._newest_sent = self.last
            await self._publish(connection, first, through, oldest)
            await self._publish(connection, *live, oldest)
            if through >= allowed:
                await woken(self._changed, 0.5 if self.backlog else _OVERDUE_S)

    async def _publish(self, connection: Connection, first: int, last: int, oldest: int) -> None:
        if first > last:
            return
        head = {"format": FORMAT, "simulated": self._station.simulated, "site": self._site}
        head |= {"journal": self._journal.id, "oldest": oldest, **self._whole}
        start = msgspec.json.encode(head).removesuffix(b"}")
        topic, most = blocks_topic(self._station, self._site), self._window // _MESSAGES_A_WINDOW
        blocks = await self._journal.run(self._journal.blocks, first, last)
        held: list[bytes] = []
        size = 0
        for number, content in blocks:
            held.append(b'%b,"number":%d,%b' % (start, number, content.removeprefix(b"{")))
            size += len(content)
            self._block_bytes += (len(held[-1]) - self._block_bytes) / 16
            if len(held) >= most or size >= _MESSAGE_BYTES or number == blocks[-1][0]:
                await connection.publish(topic, b"[%b]" % b",".join(held) if held[1:] else held[0])
                held, size = [], 0
