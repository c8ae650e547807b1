"""Decodes MQTT messages into blocks and stores them. What is not valid is quarantined.

A block with an invalid part gets no receipt the first time, because it may be a stray message that
would use up a good block's number. If the same bytes arrive again, they are taken to be the
journal's own: the valid parts are stored and the receipt is given, so the journal is not held up.

A message is also quarantined if it is over 1 MB, too deeply nested, from an unknown site, or
simulated when it should be real. The store keeps the first 2000 bytes of each of the last 1000. A
block of a newer format gets no receipt, and waits in its journal until the processor is upgraded.
At most 32 MiB of messages wait to be read. While the disk is full, no receipts are given.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import aiomqtt
import msgspec
from msgspec import Raw, structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import is_data_error
from kerbwatch.daemon.mqtt.messages import (
    Block,
    NewerFormat,
    check_format,
    decompressed,
    site_of,
)
from kerbwatch.daemon.store.ingester import Ingester
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.checks import Check
from kerbwatch.model.faults import Fault
from kerbwatch.model.log import LogEntry
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Identity
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import DAY_MS, HOUR_MS, YEAR_MS

_MAX_AHEAD_MS = HOUR_MS
_MAX_SERIES_SPAN_MS = 12 * YEAR_MS  # of all its readings together; each interval costs a row
_MAX_PARTS = 100  # scans, marks or checks in a block
_MAX_REJECTS_PER_MESSAGE = 10
_MAX_KNOWN_BAD = 10_000
_PART_TYPES = {
    "series": Series,
    "scans": Scan,
    "checks": Check,
    "marks": PeriodFlag,
    "identities": Identity,
    "log": LogEntry,
}
_DECODER = msgspec.json.Decoder(Block | list[Block])
_DECODE_ERRORS = (ValueError, RecursionError)
ReceiptsByJournal = dict[tuple[str, str], int]  # the key is the site and the journal's id


class _Reject(NamedTuple):
    """A message, a block or a part of one that is to be quarantined."""

    site: str
    reason: str
    item: bytes

    @classmethod
    def of(cls, site: str, reason: str, item: bytes) -> "_Reject":
        return cls(site, f"a message of site {site[:70]!r} was set aside: {reason}", item)


class Receiver:
    def __init__(self, store: Store, station: Station, ingester: Ingester) -> None:
        self._store = store
        self._station = station
        self._ingester = ingester
        self.bad_message = Fault("processor", "no more messages have been set aside")
        self.newer_format = Fault(
            "processor", "no more messages of a newer format", is_critical=True
        )
        self.future_time = Fault("processor", "no more readings have come from the future")
        self._rejects: list[_Reject] = []
        # Hashes of rejected blocks. New ones are kept apart until their transaction has succeeded,
        # so that a retry after a full disk does not take them for repeats.
        self._known_bad: deque[int] = deque(maxlen=_MAX_KNOWN_BAD)
        self._new_bad: list[int] = []

    def store_messages(
        self, messages: Sequence[aiomqtt.Message], now_ms: int, is_time_confirmed: bool
    ) -> ReceiptsByJournal:
        """Store the messages' blocks, and return the receipts to send. Call it as a transaction."""
        self._rejects, self._new_bad = [], []
        blocks: list[Block] = []
        for message in messages:
            blocks += self._decode_message(message)
        if is_time_confirmed:
            blocks = [self._flag_future_times(block, now_ms + _MAX_AHEAD_MS) for block in blocks]
        try:
            receipts = self._ingester.ingest(blocks, now_ms)
        except Exception as error:
            if not is_data_error(error):
                raise
            # One of the blocks cannot be stored. Store them singly, so that the others get through.
            self._store.sql.rollback()
            receipts = {}
            for block in blocks:
                receipts |= self._store_alone(block, now_ms)
        for site, reason, item in self._rejects:
            self._store.quarantine("messages", now_ms, reason, item)
            self.bad_message.raise_(reason[:500], site if site in self._station.sites else "other")
        self._known_bad.extend(self._new_bad)
        return receipts

    def _was_rejected_before(self, text: bytes) -> bool:
        """Return whether this bad block has arrived before. If not, remember it."""
        if hash(text) in self._known_bad:
            return True
        self._new_bad.append(hash(text))
        return False

    def _store_alone(self, block: Block, now_ms: int) -> ReceiptsByJournal:
        """Store and commit one block. If it fails a second time, give its receipt without it."""
        receipts: ReceiptsByJournal = {}
        try:
            receipts = self._ingester.ingest([block], now_ms)
        except Exception as error:
            if not is_data_error(error):
                raise
            self._store.sql.rollback()
            text = msgspec.json.encode(block)
            if not self._was_rejected_before(text):
                self._reject(block.site, f"it cannot be stored: {error!r}", text)
            elif not block.whole:
                no_parts: Any = {name: [] for name in _PART_TYPES}
                empty = structs.replace(block, replaces=None, **no_parts)
                receipts = self._ingester.ingest([empty], now_ms)
        self._store.sql.commit()
        return receipts

    def _decode_message(self, message: aiomqtt.Message) -> list[Block]:
        """Return the valid blocks of a message, which holds one block or a list of them."""
        site = site_of(message.topic.value) or ""
        payload = message.payload
        try:
            payload = decompressed(payload)
            if site not in self._station.sites:
                raise ValueError("the station file has no such site")
            try:
                decoded = _DECODER.decode(payload)
                blocks = decoded if isinstance(decoded, list) else [decoded]
                return [self._validate(block, site) for block in blocks]
            except ValueError:
                # Something in it is bad. The slow way finds out what, and keeps the rest.
                is_list = payload.lstrip().startswith(b"[")
                texts = msgspec.json.decode(payload, type=list[Raw]) if is_list else [Raw(payload)]
                return self._decode_one_by_one(site, texts)
        except _DECODE_ERRORS as error:
            self._reject(site, str(error), payload)
            return []

    def _decode_one_by_one(self, site: str, texts: list[Raw]) -> list[Block]:
        """Decode a message's blocks separately. Return the usable ones, and reject the others."""
        blocks, earlier_rejects = [], len(self._rejects)
        for text in texts:
            try:
                check_format(text)
                block, rejects = self._decode_valid_parts(site, text)
                if not rejects or self._was_rejected_before(bytes(text)):
                    blocks.append(block)
                else:
                    self._rejects += rejects
            except NewerFormat as error:
                self.newer_format.raise_(
                    f'a message of site "{site}" waits in its journal: {error}', site
                )
                self._reject(site, str(error), bytes(text))
            except _DECODE_ERRORS as error:
                self._reject(site, str(error), bytes(text))
            # One message must not flood the quarantine.
            del self._rejects[earlier_rejects + _MAX_REJECTS_PER_MESSAGE :]
        return blocks

    def _decode_valid_parts(self, site: str, text: Raw) -> tuple[Block, list[_Reject]]:
        """Return the block without its invalid series, scans and so on, and those as rejects."""
        rejects: list[_Reject] = []
        header = msgspec.json.decode(text, type=dict[str, Raw])
        parts_by_name = {name: header.pop(name) for name in _PART_TYPES if name in header}
        block = self._validate(msgspec.json.decode(msgspec.json.encode(header), type=Block), site)
        if block.whole or block.replaces:  # such a block is used whole or not at all
            return self._validate(msgspec.json.decode(text, type=Block), site), []
        for name, listed in parts_by_name.items():
            valid: list[Any] = []
            is_list = bytes(listed).startswith(b"[")
            for part in msgspec.json.decode(listed, type=list[Raw]) if is_list else [listed]:
                try:
                    single: Any = {name: [msgspec.json.decode(part, type=_PART_TYPES[name])]}
                    self._validate(structs.replace(block, **single), site)
                    if name != "series" and len(valid) >= _MAX_PARTS:
                        raise ValueError(f"there are over {_MAX_PARTS}")
                    valid += single[name]
                except _DECODE_ERRORS as error:
                    reason = f"in the {name} of block {block.number}: {error}"
                    rejects.append(_Reject.of(site, reason, bytes(part)))
            block = structs.replace(block, **{name: valid})
        return block, rejects

    def _validate(self, block: Block, site: str) -> Block:
        """Return the block, or raise `ValueError` if it is misaddressed or over a limit."""
        if block.site != site:
            raise ValueError(f'it holds readings of site "{block.site}"')
        if block.simulated != self._station.simulated:
            raise ValueError("simulated and real readings are never mixed")
        parts: tuple[Sequence[object], ...] = (
            block.scans,
            block.marks,
            block.checks,
            block.identities,
            block.log,
        )
        if max(map(len, parts)) > _MAX_PARTS:
            raise ValueError(
                f"it holds over {_MAX_PARTS} scans, marks, checks, identities or log entries"
            )
        for series in block.series:
            if (
                series.span_ms > DAY_MS
                or series.span_ms * len(series.time_ms) > _MAX_SERIES_SPAN_MS
            ):
                raise ValueError("its readings last too long")
        return block

    def _flag_future_times(self, block: Block, latest_ms: int) -> Block:
        """Flag readings after `latest_ms`, which would pass for good ones when their time comes."""
        has_future_series = any(max(series.time_ms) > latest_ms for series in block.series)
        if not has_future_series and all(scan.time_ms <= latest_ms for scan in block.scans):
            return block
        self.future_time.raise_(
            f'readings of site "{block.site}" are from the future, and are flagged'
        )

        def new_flags(time_ms: int, old: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(sorted({*old, flags.CLOCK})) if time_ms > latest_ms else old

        flagged_series = [
            structs.replace(series, flags=list(map(new_flags, series.time_ms, series.flags)))
            for series in block.series
        ]
        flagged_scans = [
            structs.replace(scan, flags=new_flags(scan.time_ms, scan.flags)) for scan in block.scans
        ]
        return structs.replace(block, series=flagged_series, scans=flagged_scans)

    def _reject(self, site: str, reason: str, item: bytes) -> None:
        self._rejects.append(_Reject.of(site, reason, item))
