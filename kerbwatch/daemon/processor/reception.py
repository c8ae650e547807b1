"""Makes blocks of messages, and sets aside what cannot be used without holding up the rest.

A numbered block that is bad gets its receipt when it comes a second time, and its sound parts are
then stored. So it cannot hold up its journal, and a stray one cannot take a good block's number.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, cast

import msgspec
from msgspec import Raw, structs

from kerbwatch.config.station import Station
from kerbwatch.daemon.database import is_of_the_work
from kerbwatch.daemon.mqtt.messages import (
    LARGEST_PAYLOAD,
    Block,
    NewerFormat,
    refuse_newer,
    site_of,
)
from kerbwatch.daemon.store.intake import Intake
from kerbwatch.daemon.store.store import Store
from kerbwatch.model import flags
from kerbwatch.model.amendments import Mark
from kerbwatch.model.checks import Check
from kerbwatch.model.faults import Fault
from kerbwatch.model.readings import Series
from kerbwatch.model.scans import Scan
from kerbwatch.model.time import DAY_MS, HOUR_MS, YEAR_MS

_AHEAD_MS = HOUR_MS
_MOST_SPANNED_MS = 12 * YEAR_MS  # by one series' readings together; each interval costs a row
_MOST_PARTS = 100  # scans, marks or checks in a block
_MOST_REPORTED = 10  # of the faults in one message
_MOST_KNOWN_BAD = 10_000
_PARTS = {"series": Series, "scans": Scan, "checks": Check, "marks": Mark}
_BLOCKS = msgspec.json.Decoder(Block | list[Block])
_BAD = (ValueError, RecursionError)
_Aside = tuple[str, str, bytes]  # site, reason, and the thing itself


class Reception:
    def __init__(self, store: Store, station: Station, intake: Intake) -> None:
        self._store, self._station, self._intake = store, station, intake
        self.bad = Fault("processor", "no more messages have been set aside")
        self.newer = Fault("processor", "no more messages of a newer format", is_grave=True)
        self.ahead = Fault("processor", "no more readings have come from the future")
        self._aside: list[_Aside] = []
        self._known_bad: deque[int] = deque(maxlen=_MOST_KNOWN_BAD)  # hashes
        self._new_bad: list[int] = []

    def take(
        self, received: Sequence[tuple[str, bytes]], now_ms: int, is_time_sure: bool
    ) -> dict[tuple[str, str], int]:
        """A transaction. Returns the receipt for each site and journal."""
        self._aside, self._new_bad = [], []
        blocks = [block for topic, payload in received for block in self._blocks(topic, payload)]
        if is_time_sure:
            blocks = [self._flag_the_future(block, now_ms + _AHEAD_MS) for block in blocks]
        receipts = self._try(blocks, now_ms)
        if isinstance(receipts, Exception):
            receipts = {}
            for block in blocks:
                receipts |= self._take_alone(block, now_ms)
        for site, reason, item in self._aside:
            self._store.set_aside("messages", now_ms, reason, item)
            self.bad.raise_(reason[:500], site if site in self._station.sites else "other")
        self._known_bad.extend(self._new_bad)
        return receipts

    def _is_repeat(self, text: bytes) -> bool:
        if hash(text) in self._known_bad:
            return True
        self._new_bad.append(hash(text))
        return False

    def _try(self, blocks: list[Block], now_ms: int) -> dict[tuple[str, str], int] | Exception:
        try:
            return self._intake.ingest(blocks, now_ms)
        except Exception as error:
            if not is_of_the_work(error):
                raise
            self._store.sql.rollback()
            return error

    def _take_alone(self, block: Block, now_ms: int) -> dict[tuple[str, str], int]:
        receipts = self._try([block], now_ms)
        if isinstance(error := receipts, Exception):
            receipts = {}
            if not self._is_repeat(text := msgspec.json.encode(block)):
                self._refuse(block.site, f"it cannot be stored: {error!r}", text)
            elif not block.whole:
                bare = structs.replace(block, replaces=None, **{name: [] for name in _PARTS})
                receipts = self._intake.ingest([bare], now_ms)
        self._store.sql.commit()
        return cast(dict[tuple[str, str], int], receipts)

    def _blocks(self, topic: str, payload: bytes) -> Iterator[Block]:
        site = site_of(topic) or ""
        try:
            if len(payload) > LARGEST_PAYLOAD:
                raise ValueError(f"it is larger than {LARGEST_PAYLOAD} bytes")
            if site not in self._station.sites:
                raise ValueError("the station file has no such site")
            try:
                found = _BLOCKS.decode(payload)
                blocks = found if isinstance(found, list) else [found]
                for block in blocks:
                    self._screen(block, site)
            except ValueError:
                is_list = payload.lstrip().startswith(b"[")
                each = msgspec.json.decode(payload, type=list[Raw]) if is_list else [Raw(payload)]
                blocks = self._sound_ones(site, each)
        except _BAD as error:
            self._refuse(site, str(error), payload)
        else:
            yield from blocks

    def _sound_ones(self, site: str, each: list[Raw]) -> list[Block]:
        blocks, before = [], len(self._aside)
        for text in each:
            try:
                refuse_newer(text)
                block, faults = self._sound_part(site, text)
                if not faults or self._is_repeat(bytes(text)):
                    blocks.append(block)
                else:
                    self._aside += faults
            except NewerFormat as error:
                self.newer.raise_(f'a message of site "{site}" waits in its journal: {error}', site)
                self._refuse(site, str(error), bytes(text))
            except _BAD as error:
                self._refuse(site, str(error), bytes(text))
            del self._aside[before + _MOST_REPORTED :]
        return blocks

    def _sound_part(self, site: str, text: Raw) -> tuple[Block, list[_Aside]]:
        """The block without its bad parts, and those."""
        faults: list[_Aside] = []
        fields = msgspec.json.decode(text, type=dict[str, Raw])
        given = {name: fields.pop(name) for name in _PARTS if name in fields}
        block = self._screen(msgspec.json.decode(msgspec.json.encode(fields), type=Block), site)
        if block.whole or block.replaces:  # a part of such a block would mislead
            return self._screen(msgspec.json.decode(text, type=Block), site), []
        for name, listed in given.items():
            sound: list[Any] = []
            is_list = bytes(listed).startswith(b"[")
            for part in msgspec.json.decode(listed, type=list[Raw]) if is_list else [listed]:
                try:
                    one: Any = {name: [msgspec.json.decode(part, type=_PARTS[name])]}
                    self._screen(structs.replace(block, **one), site)
                    if name != "series" and len(sound) >= _MOST_PARTS:
                        raise ValueError(f"there are over {_MOST_PARTS}")
                    sound += one[name]
                except _BAD as error:
                    reason = f"in the {name} of block {block.number}: {error}"
                    faults.append(_aside(site, reason, bytes(part)))
            block = structs.replace(block, **{name: sound})
        return block, faults

    def _screen(self, block: Block, site: str) -> Block:
        if block.site != site:
            raise ValueError(f'it holds readings of site "{block.site}"')
        if block.simulated != self._station.simulated:
            raise ValueError("simulated and real readings are never mixed")
        if max(len(block.scans), len(block.marks), len(block.checks)) > _MOST_PARTS:
            raise ValueError(f"it holds over {_MOST_PARTS} scans, marks or checks")
        for one in block.series:
            if one.span_ms > DAY_MS or one.span_ms * len(one.time_ms) > _MOST_SPANNED_MS:
                raise ValueError("its readings last too long")
        return block

    def _flag_the_future(self, block: Block, latest_ms: int) -> Block:
        """Or they would pass for good readings when their time comes."""
        if all(max(one.time_ms) <= latest_ms for one in block.series) and all(
            one.time_ms <= latest_ms for one in block.scans
        ):
            return block
        self.ahead.raise_(f'readings of site "{block.site}" are from the future, and are flagged')

        def flagged(time_ms: int, own: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(sorted({*own, flags.CLOCK})) if time_ms > latest_ms else own

        series = [
            structs.replace(one, flags=list(map(flagged, one.time_ms, one.flags)))
            for one in block.series
        ]
        scans = [structs.replace(one, flags=flagged(one.time_ms, one.flags)) for one in block.scans]
        return structs.replace(block, series=series, scans=scans)

    def _refuse(self, site: str, reason: str, item: bytes) -> None:
        self._aside.append(_aside(site, reason, item))


def _aside(site: str, reason: str, item: bytes) -> _Aside:
    return site, f"a message of site {site[:70]!r} was set aside: {reason}", item
