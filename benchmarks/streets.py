"""A station of many streets of the `street` design, with everything switched on."""

import asyncio
import math
import random
import re
import select
import time
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import NoReturn

import msgspec
from msgspec import structs
from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.inversion import scans
from benchmarks.journals import COMMIT_MS
from kerbwatch.config.shipped import station_template
from kerbwatch.config.sizer import SizerSettings
from kerbwatch.config.station import Station
from kerbwatch.daemon.health.health import not_running_status
from kerbwatch.daemon.mqtt import messages
from kerbwatch.daemon.processor.rolling import Rolling
from kerbwatch.daemon.store import encoding
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.log import LogEntry, Note
from kerbwatch.model.readings import Series
from kerbwatch.model.status import InstrumentStatus, Problem, Status
from kerbwatch.model.time import DAY_MS, floor_to, format_date
from tests.support.waiting import eventually

LONG_RECORD_DAYS = 730  # the most that a test of an intervention reads
_TICK_S = 0.02
_STREET_KEYS = 'ef_nox_error = "25 %"\ninventory = { co = "1.5 g/km" }\n'
_CHECK = """
[instruments.kerb-nox.check]
at = "02:00"
zero = "10 min"
span = "10 min"
span_gas = { no = "400 ppb", nox = "400 ppb" }
"""
_COLUMNS = "stage, place, source, length_ms, time_ms, result, retracted"


def station_text(name: str, streets: int, now_ms: int) -> str:
    """Return the design's station file, with its sites, street and instruments repeated.

    The first street had an intervention a year ago.
    """
    text = re.sub(r"(?m)\s*#.*$", "", station_template("street").read_text()) + _CHECK
    text = text.replace("[streets.main]\n", f"[streets.main]\n{_STREET_KEYS}")
    tables = re.split(r"(?m)^(?=\[)", text.replace("my-station", name))
    repeated = "\n".join(
        table for table in tables if table.startswith(("[sites", "[streets", "[instruments"))
    )
    repeated = re.sub(
        r'(?m)(^\[\w+\.|site = "|sites = \["|, ")(?=kerb|roof|main|traffic)', r"\1s@-", repeated
    )
    repeated = re.sub(r"(?m)^role = .*", r'\g<0>\ncomputer = "@"', repeated).replace(
        ".invalid", "-@.invalid"
    )
    shared = (table for table in tables if table.startswith(("[station", "[analysis")))
    intervention = f"[streets.s0-main.interventions]\nzone = {format_date(now_ms - 365 * DAY_MS)}\n"
    return "\n".join(
        [*shared, *(repeated.replace("@", str(n)) for n in range(streets)), intervention]
    )


def fill_store(path: Path, station: Station, one_street: Path, now_ms: int) -> None:
    """Give every street the 28 days of means in the store of one, and the first two years."""
    with closing(Store(path)) as store:
        store.transact(Rolling(store, station).adopt_settings)
        store.sql.execute("PRAGMA journal_mode = OFF")  # it writes gigabytes
        store.sql.execute("PRAGMA synchronous = OFF")
        store.sql.execute("ATTACH ? AS one", (str(one_street),))
        for prefix in (name.removesuffix("main") for name in station.streets):
            store.sql.execute(
                f"INSERT INTO results ({_COLUMNS})"
                " SELECT stage, ?1 || place, ?1 || source, length_ms, time_ms, result, ''"
                " FROM one.results WHERE stage = 1 AND length_ms = ?2",
                (prefix, station.analysis.interval_ms),
            )
            sources = "SELECT ?1 || site, ?1 || instrument, reach, span_ms FROM one.sources"
            store.sql.execute(f"INSERT INTO sources {sources}", (prefix,))
        _lengthen_first_record(store, station, now_ms)
        _queue_slow_methods(store, station, now_ms)
        store.sql.commit()


def _lengthen_first_record(store: Store, station: Station, now_ms: int) -> None:
    """Each earlier day is a copy of one of the last 28, on the same day of the week."""
    rng, sites = random.Random(0), station.streets["s0-main"].sites
    keys = [
        ResultKey(Stage.MEANS, site, one.name, station.analysis.interval_ms)
        for site in sites
        for one in station.instruments_at(site)
    ]
    by_day = [
        [(key, one) for key in keys for one in store.results(key, end_ms - DAY_MS, end_ms)]
        for end_ms in range(now_ms, now_ms - 28 * DAY_MS, -DAY_MS)
    ]
    for day in range(28, LONG_RECORD_DAYS):
        copied, rows = day % 7 + 7 * rng.randrange(4), []
        for key, means in by_day[copied]:
            moved = structs.replace(means, time_ms=means.time_ms - (day - copied) * DAY_MS)
            blob = encoding.compress_result(moved, msgspec.msgpack.encode(moved))
            rows.append((*key, moved.time_ms, blob))
        store.sql.executemany(f"INSERT INTO results ({_COLUMNS}) VALUES (?,?,?,?,?,?,'')", rows)


def _queue_slow_methods(store: Store, station: Station, now_ms: int) -> None:
    """They run once in twelve intervals, so one interval's share is every twelfth street."""
    analysis = station.analysis
    for street in list(station.streets.values())[:: analysis.refit_ms // analysis.interval_ms]:
        for method in (one.name for one in street.chosen_methods if one.is_slow):
            for window_ms in analysis.windows_ms:
                key = ResultKey(Stage.SCHEDULED, street.name, method, window_ms)
                store.mark_stale(key, [floor_to(now_ms, analysis.refit_ms)])


class Cabins:
    """Sends what each site's acquirer would, and times the receipts. It never sends again.

    Each site makes one entry in the site log, and the first reports a problem, for an alarm.
    """

    def __init__(self, station: Station) -> None:
        assert station.broker
        self._station, self._scan, self._rng = station, next(scans())[0], random.Random(0)
        self._offsets_ms = {site: self._rng.randrange(300_000) for site in station.sites}
        self._instruments = {site: station.instruments_at(site) for site in station.sites}
        self._statuses = {site: msgspec.json.encode(self._status(site)) for site in station.sites}
        self._sent_at: dict[str, dict[int, float]] = {site: {} for site in station.sites}
        self.readings, self.worst_delay_s, self.is_sending = 0, 0.0, True
        # With aiomqtt, this program would take a good part of the CPU that it is to measure.
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_message = self._note_receipt
        self._client.connect(station.broker.host, station.broker.port)
        self._client.subscribe(messages.receipts_topic(station, "+", "+"))

    @property
    def have_all_receipts(self) -> bool:
        return not any(self._sent_at.values())

    async def wait_for_processor(self) -> None:
        """Ask for a receipt until one comes."""
        site = next(iter(self._station.sites))
        self._sent_at[site][0] = math.inf
        question = msgspec.json.encode(messages.Block(1, False, site, "journal", 0, 1))

        async def answers() -> bool:
            self._client.publish(messages.blocks_topic(self._station, site), question)
            await asyncio.sleep(0.2)
            self._exchange()
            return self.have_all_receipts

        await eventually(answers, "the processor's receipt")

    async def run(self) -> NoReturn:
        """Send each site's block when it is due. The sites are spread over a commit's time."""
        start_ms = round(time.time() * 1000)
        firsts_ms = sorted((start_ms + ms % COMMIT_MS, s) for s, ms in self._offsets_ms.items())
        try:
            for number in count(1):
                for first_ms, site in firsts_ms:
                    from_ms = first_ms + (number - 1) * COMMIT_MS
                    while time.time() * 1000 < from_ms + COMMIT_MS:
                        self._exchange()
                        await asyncio.sleep(_TICK_S)
                    if self.is_sending:
                        self._send(site, number, from_ms)
                self._exchange()
                await asyncio.sleep(0)
        finally:
            self._client.disconnect()

    def _exchange(self) -> None:
        client = self._client
        assert client.loop_write() == client.loop_misc() == MQTT_ERR_SUCCESS, "the broker is lost"
        while select.select([client.socket()], [], [], 0)[0]:
            client.loop_read()

    def _send(self, site: str, number: int, from_ms: int) -> None:
        station, offset_ms = self._station, self._offsets_ms[site]
        block = messages.Block(1, False, site, "journal", number, 1)
        for one in self._instruments[site]:
            first_ms = from_ms + (offset_ms - from_ms) % one.interval_ms
            times = list(range(first_ms, from_ms + COMMIT_MS, one.interval_ms))
            self.readings += len(times)
            if times and isinstance(one.settings, SizerSettings):
                moved = {"instrument": one.name, "time_ms": times[0], "span_ms": one.interval_ms}
                block.scans.append(structs.replace(self._scan, **moved))
            elif times:
                values = {q: [self._value() for _ in times] for q in one.quantities}
                flags = [()] * len(times)
                block.series.append(Series(one.name, one.interval_ms, times, values, flags))
        if number == 10 + offset_ms % 30:
            block.log.append(LogEntry(site, from_ms, from_ms, "bench", None, "a visit", Note()))
        self._sent_at[site][number] = (from_ms + COMMIT_MS) / 1000
        self._client.publish(messages.blocks_topic(station, site), msgspec.json.encode(block))
        if (number + offset_ms) % 12 == 0:
            self._client.publish(messages.status_topic(station, site), self._statuses[site])

    def _value(self) -> float:
        return round(self._rng.uniform(1, 9), 3)

    def _status(self, site: str) -> Status:
        instruments = [
            InstrumentStatus(one.name, "ok", 1.0, values={q: self._value() for q in one.quantities})
            for one in self._station.instruments_at(site)
        ]
        problem = Problem("warning", f'site "{site}", disk', "it is nearly full")
        return structs.replace(
            not_running_status(self._station, site, ""),
            running=True,
            problems=[problem] if site == "s0-kerb" else [],
            instruments=instruments,
            steady_ms=0,
        )

    def _note_receipt(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        sent_at = self._sent_at[messages.site_of(message.topic) or ""]
        receipt = msgspec.json.decode(message.payload)["number"]
        for number in [number for number in sent_at if number <= receipt]:
            self.worst_delay_s = max(self.worst_delay_s, time.time() - sent_at.pop(number))
