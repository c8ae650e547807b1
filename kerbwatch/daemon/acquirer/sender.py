"""Sends a journal's blocks until the processor has given a receipt for each.

Brokers can lose messages that they have acknowledged, so only the processor's receipt counts and
blocks are sent with QoS 0. A sliding window limits how far sending runs ahead of the receipt.

If receipts stop, an empty block with the number 0 asks for one, after 2 s and then up to every 30
s. When the answer shows that blocks were lost, they are sent again. The session is clean, and the
broker needs no persistence.
"""

import asyncio
import logging
import time
import zlib
from dataclasses import dataclass
from typing import NoReturn

import msgspec

from kerbwatch.config.station import Broker, Station
from kerbwatch.daemon.acquirer.journal import Journal
from kerbwatch.daemon.acquirer.send_window import MIN_BYTES, SendWindow, Sent
from kerbwatch.daemon.mqtt.connection import Connection, stay_connected
from kerbwatch.daemon.mqtt.messages import FORMAT, Receipt, blocks_topic, receipts_topic
from kerbwatch.daemon.tasks import run_until_first_ends, wait_and_clear
from kerbwatch.model.faults import Backoff, Fault, Heartbeat

log = logging.getLogger("kerbwatch")

SHORT_BACKLOG = 64  # blocks; so many may be on their way when all is well
METERED_S = 10  # between two messages on a metered link
_LIVE_BLOCKS, _METERED_LIVE_BLOCKS = 8, 32  # the newest ones, which go ahead of a backlog
_MESSAGES_PER_WINDOW = 4
_MAX_MESSAGE_BYTES = 128 * 2**10  # before compression
_USUAL_COMPRESSION = 8
_BLOCKS_PER_READ = 256
_OVERDUE_S = 20  # after this long without a receipt, a fault is raised
_PARTS_ASKED_AT_START = 20
# A large block that is lost this often is sent compressed, and then reported and held back.
_COMPRESS_AFTER, _REPORT_AFTER = 3, 6
_HOLD_BACK_S = 60
_STORE_KEY = "receipts are from"
_NO_RECEIPT = (
    "no receipt from the processor; readings wait in the journal. If the processor runs and the"
    " link is up, check the broker's access rules"
)


@dataclass(slots=True)
class _Part:
    """The blocks that are sent under one id. Each start of the acquirer begins a new part."""

    id: str
    after: int  # the journal's block `after + 1` is sent as number 1
    last: int | None  # None for the part that is growing
    receipt: int  # in the journal's own numbers
    is_in_doubt: bool = False  # whether the store may have lost it since that receipt


class Sender:
    """Delivers one journal, whose last block is `last`.

    With `all_or_nothing`, the journal will not grow, and the processor is to use all of it or none.
    """

    def __init__(
        self,
        journal: Journal,
        station: Station,
        site: str,
        broker: Broker,
        all_or_nothing: bool = False,
    ) -> None:
        self._journal, self._station, self._site, self._broker = journal, station, site, broker
        self._header = {"format": FORMAT, "simulated": station.simulated, "site": site}
        if all_or_nothing:
            self._header["whole"] = journal.last()
        self._pause_s = METERED_S if broker.is_metered and not all_or_nothing else 0
        self.last, self._oldest = journal.last(), journal.oldest()
        self._parts = _parts_of(journal)
        # The opening of the store with which the receipts were last compared, and the present one.
        self._compared_store = self._store = journal.get_value(_STORE_KEY, "")
        subject = f'site "{site}"'
        self.broker_fault = Fault(f"{subject}, broker {broker}", "connected", is_critical=True)
        self.overdue = Fault(
            subject, "the processor is confirming readings again", is_critical=True
        )
        self.too_large = Fault(subject, "its large block has gone through", is_critical=True)
        self.pulse = Heartbeat(f"{subject}, sending")
        self._changed = asyncio.Event()
        self._ask_backoff = Backoff(first_s=2, longest_s=30)
        self._last_receipt_at = self._ask_at = self._flush_at = self._held_back_until = 0.0
        self._newest_sent = 0  # the last live block that was sent ahead of the backlog
        self._mean_block_bytes = 1000.0
        self._lost = (0, 0)  # a large block's number, and how often it was lost in a row
        self._start_over()

    @property
    def receipt(self) -> int:
        """The block up to which all are confirmed."""
        return self._confirmed(self._oldest_unconfirmed_part())

    @property
    def backlog(self) -> int:
        """The number of blocks without a receipt. A part that is in doubt counts as one."""
        return sum(
            max(self._end(part) - self._confirmed(part), part.is_in_doubt) for part in self._parts
        )

    def appended(self, last: int) -> None:
        """Tell the sender that the journal now ends at block `last`."""
        if not self.backlog:
            self._last_receipt_at = time.monotonic()
        self.last = last
        self._changed.set()

    def note_store(self, opening: str) -> None:
        """Ask for every receipt again if the processor has opened its store anew."""
        if opening != self._store:
            self._store, self._ask_at = opening, 0.0
            for part in self._parts:
                part.is_in_doubt |= self._end(part) >= max(self._oldest, part.after + 1)
            self._changed.set()

    def prune(self, before_ms: int) -> None:
        """Save the receipt, and prune what it covers. Call it as a transaction of the journal."""
        store = self._store  # read first, as the event loop may change it meanwhile
        if store != self._compared_store and not any(part.is_in_doubt for part in self._parts):
            self._journal.set_value(_STORE_KEY, store)
            self._compared_store = store
        self._journal.prune(self.receipt, before_ms)

    async def run(self) -> NoReturn:
        await stay_connected(self._broker, self._site, self.broker_fault, self.pulse, self._deliver)

    def _end(self, part: _Part) -> int:
        return self.last if part.last is None else part.last

    def _confirmed(self, part: _Part) -> int:
        """Blocks that were pruned had their receipt, and cannot be sent again."""
        return min(max(part.receipt, self._oldest - 1), self._end(part))

    def _oldest_unconfirmed_part(self) -> _Part:
        unconfirmed = (part for part in self._parts if self._confirmed(part) < self._end(part))
        return next(unconfirmed, self._parts[-1])

    def _start_over(self) -> None:
        """Send again from the receipt, with the smallest window."""
        self._part = self._oldest_unconfirmed_part()  # the one that the window is about
        self._sent = self._confirmed(self._part)
        self._window = SendWindow()

    async def _deliver(self, connection: Connection) -> None:
        await connection.subscribe(receipts_topic(self._station, self._site, "+"))
        self._newest_sent = self.last
        self._last_receipt_at, self._ask_at = time.monotonic(), 0.0
        self._ask_backoff.reset()
        self._start_over()
        try:
            await run_until_first_ends(self._receive_receipts(connection), self._send(connection))
        finally:
            # A broker closes the connection at once if a message is over its limit.
            if self._window.waited_s(time.monotonic()) < 2 * self._window.timeout_s:
                self._count_loss()

    async def _receive_receipts(self, connection: Connection) -> None:
        """Handle receipts. Return, which causes a reconnect, if the journal needs a new id."""
        while True:
            for message in await connection.receive(SHORT_BACKLOG):
                journal_id = message.topic.value.rpartition("/")[2]
                part = next((part for part in self._parts[::-1] if part.id == journal_id), None)
                try:
                    number = msgspec.json.decode(message.payload, type=Receipt).number
                except (ValueError, RecursionError):
                    continue
                if part is None:
                    continue
                number += part.after
                if part.last is None and number > self.last:
                    self.last = await self._journal.run(self._journal.last)
                    if number > self.last:
                        await self._start_under_new_id()
                        return
                self._on_receipt(part, min(number, self._end(part)))

    async def _start_under_new_id(self) -> None:
        """The processor has blocks that the journal lacks, and would take new ones for repeats."""
        log.warning(
            'site "%s": the journal is behind the processor, as after a snapshot was resumed;'
            " sending it again under a new identity",
            self._site,
        )
        await self._journal.run(self._journal.assign_new_id)
        self._parts = [_Part(self._journal.id, 0, None, 0)]

    def _on_receipt(self, part: _Part, number: int) -> None:
        """Move a part's receipt. A lower one is accepted too: the store has then lost blocks."""
        now = self._last_receipt_at = time.monotonic()
        previous, part.receipt, part.is_in_doubt = part.receipt, number, False
        if number < previous:
            for earlier in self._parts[: self._parts.index(part)]:
                earlier.is_in_doubt = self._end(earlier) >= self._oldest
            self._ask_at = 0
        window = self._window
        if part is self._part:
            window.confirm(number, now)
            self._sent = max(self._sent, number)
            # The link keeps messages in order, so what was sent well before this one is lost.
            if number == previous and window.waited_s(now) > window.timeout_s:
                self._count_loss()
                self._start_over()
        if number < previous or self._oldest_unconfirmed_part() is not self._part:
            self._start_over()
        if self.receipt >= self._lost[0]:
            self.too_large.clear()
        self._ask_backoff.reset()
        self._ask_at = min(self._ask_at, now + self._window.timeout_s)
        self.overdue.clear()
        self._changed.set()

    def _count_loss(self) -> None:
        """Note if the first message on its way was one large block, which a broker may refuse."""
        if not self._window.in_flight:
            return
        first, (number, count) = self._window.in_flight[0], self._lost
        if first.last != self._confirmed(self._part) + 1:
            return
        if first.last == number:
            self._lost = number, count + 1
        elif first.size > MIN_BYTES:
            self._lost = first.last, 1
        if first.last == number and count + 1 >= _REPORT_AFTER:
            self._held_back_until = time.monotonic() + _HOLD_BACK_S
            self.too_large.raise_(
                f"a block of {first.size} bytes does not get through, and older readings wait"
                " behind it; raise the broker's max_packet_size and message_size_limit to 1 MB",
                "large",
            )

    async def _send(self, connection: Connection) -> NoReturn:
        """Send what the window allows, and the newest blocks whatever it allows."""
        while True:
            self.pulse.beat()
            now = time.monotonic()
            is_overdue = (
                self.backlog and now - self._last_receipt_at > _OVERDUE_S + 2 * self._pause_s
            )
            if is_overdue:
                self.overdue.raise_(_NO_RECEIPT)
            self._oldest = await self._journal.run(self._journal.oldest)
            if self._oldest_unconfirmed_part() is not self._part:
                self._start_over()
            await self._ask_for_receipts(connection, now)
            is_due = now >= self._flush_at
            has_more = False
            if now >= self._held_back_until and (is_due or self.backlog > _METERED_LIVE_BLOCKS):
                has_more = await self._send_in_order(connection)
            if is_due:
                self._flush_at = now + self._pause_s
                if not (is_overdue and self._pause_s):  # nobody listens, and each byte costs
                    await self._send_newest(connection)
            if not has_more:
                await wait_and_clear(self._changed, 0.5 if self.backlog else _OVERDUE_S)

    async def _ask_for_receipts(self, connection: Connection, now: float) -> None:
        """Send an empty block for each part whose receipt is in doubt, or has stopped coming."""
        parts = [part for part in self._parts if part.is_in_doubt]
        if self._window.waited_s(now) > self._window.timeout_s and not self._part.is_in_doubt:
            parts.append(self._part)
        if parts and now >= self._ask_at:
            self._ask_at = now + max(self._ask_backoff.next_s(), self._window.timeout_s)
            for part in parts:
                await self._publish(connection, [self._header_of(part) + b',"number":0}'])

    async def _send_in_order(self, connection: Connection) -> bool:
        """Send the next blocks of the backlog. Return whether the window has room for more."""
        part, window = self._part, self._window
        first = max(self._sent + 1, self._oldest)
        if window.room <= 0 or first > self._end(part):
            return False
        gain = _USUAL_COMPRESSION if self._broker.is_metered else 1
        message_bytes = min(gain * window.size // _MESSAGES_PER_WINDOW, _MAX_MESSAGE_BYTES)
        if window.in_flight and window.room * gain < message_bytes:
            return False
        count = min(int(gain * window.room / self._mean_block_bytes) + 1, _BLOCKS_PER_READ)
        last = min(self._end(part), first + count - 1)
        for number, blocks in _in_messages(await self._read(part, first, last), message_bytes):
            if window is not self._window or window.room <= 0:
                break  # a receipt has come meanwhile, and changed what is to be sent
            self._sent = max(self._sent, number)
            is_stuck = number == self._lost[0] and self._lost[1] >= _COMPRESS_AFTER
            payload = self._payload(blocks, is_stuck)
            window.add(Sent(number, len(payload), time.monotonic()))
            await connection.publish(blocks_topic(self._station, self._site), payload)
        return self._sent >= first

    async def _send_newest(self, connection: Connection) -> None:
        part = self._parts[-1]
        count = _METERED_LIVE_BLOCKS if self._pause_s else _LIVE_BLOCKS
        sent = self._sent if part is self._part else part.receipt
        first, last = max(sent, self._newest_sent, self.last - count) + 1, self.last
        self._newest_sent = last
        if first <= last:
            for _, blocks in _in_messages(
                await self._read(part, first, last), _MAX_MESSAGE_BYTES if self._pause_s else 0
            ):
                await self._publish(connection, blocks)

    async def _read(self, part: _Part, first: int, last: int) -> list[tuple[int, bytes]]:
        """Return the number and the JSON of each of the part's blocks from `first` to `last`."""
        # The header is spliced onto the stored JSON, which saves decoding and encoding each block.
        header, blocks = self._header_of(part), []
        for number, content in await self._journal.run(self._journal.blocks, first, last):
            text = b'%b,"number":%d,%b' % (header, number - part.after, content.removeprefix(b"{"))
            self._mean_block_bytes += (len(text) - self._mean_block_bytes) / 16
            blocks.append((number, text))
        return blocks

    def _header_of(self, part: _Part) -> bytes:
        """Return the start of a block's JSON."""
        header = self._header | {"journal": part.id, "oldest": max(self._oldest - part.after, 1)}
        if self._oldest <= part.after:
            header["continues"] = True
        return msgspec.json.encode(header).removesuffix(b"}")

    def _payload(self, blocks: list[bytes], must_compress: bool = False) -> bytes:
        text = blocks[0] if len(blocks) == 1 else b"[%b]" % b",".join(blocks)
        return zlib.compress(text) if must_compress or self._broker.is_metered else text

    async def _publish(self, connection: Connection, blocks: list[bytes]) -> None:
        await connection.publish(blocks_topic(self._station, self._site), self._payload(blocks))


def _parts_of(journal: Journal) -> list[_Part]:
    """The latest of the earlier parts are in doubt, as the store may have been lost meanwhile."""
    receipt, oldest = journal.get_value("receipt", 0), journal.oldest()
    parts, after = [], 0
    for earlier in journal.earlier_ids():
        if earlier.last >= max(oldest, after + 1):
            own_receipt = min(max(receipt, after), earlier.last)
            parts.append(_Part(earlier.id, after, earlier.last, own_receipt))
        after = earlier.last
    for part in parts[-_PARTS_ASKED_AT_START:]:
        part.is_in_doubt = True
    return [*parts, _Part(journal.id, after, None, max(receipt, after))]


def _in_messages(blocks: list[tuple[int, bytes]], max_bytes: int) -> list[tuple[int, list[bytes]]]:
    """Group blocks into messages, each with its last number. A larger block goes on its own."""
    messages: list[tuple[int, list[bytes]]] = []
    size = 0
    for number, text in blocks:
        size += len(text)
        if messages and size <= max_bytes:
            texts = messages.pop()[1]
        else:
            texts, size = [], len(text)
        texts.append(text)
        messages.append((number, texts))
    return messages
