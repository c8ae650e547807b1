"""Serves the live page with the data of a running processor, and stores what its users write."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NoReturn, TypeVar

import msgspec

from kerbwatch.cli.instrument_page import InstrumentPage
from kerbwatch.config.station import DEFAULT_PAGE_PORT, Station, Street
from kerbwatch.daemon.processor.processor import Processor
from kerbwatch.daemon.store.archive import flagged_periods
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.log_summary import summarise_log
from kerbwatch.model.amendments import Period
from kerbwatch.model.faults import Fault
from kerbwatch.model.log_summary import LogSummary
from kerbwatch.model.readings import Reading, Series
from kerbwatch.model.time import DAY_MS, MINUTE_MS
from kerbwatch.views import live
from kerbwatch.views.figures.factors import Truth
from kerbwatch.views.live_form import Form, confirmation, entry_from, form_json
from kerbwatch.views.server import Content, serve_page

log = logging.getLogger("kerbwatch")

T = TypeVar("T")

_TIMEOUT_S = 20  # for the processor to answer a request
_STORE_TIMEOUT_S = 2  # the header must keep coming while the store is busy
_ROWS_PER_S, _MAX_REUSE_S = 125, 8  # a header is reused for a second for so many instruments
_SCAN_INTERVALS = 3
_RETRY_S = 30
_MAX_FLAGGED_PERIODS = 50
_NO_HEALTH = "", -math.inf, b""  # its street, when it was made, and its JSON


class Page:
    """The web server's threads ask the processor's event loop for their data.

    `truth` has the true factors of the station's first street, if that is simulated.
    """

    def __init__(self, station: Station, processor: Processor, truth: Truth | None = None) -> None:
        self._station, self._processor, self._truth = station, processor, truth
        self._fault = Fault("live page", "it is served again")
        processor.other_faults.append(self._fault)
        self._one_at_a_time = threading.Lock()  # many viewers must not hold up the readings
        self._cache_key: object = None
        self._cached_pictures = b""
        self._last_health = _NO_HEALTH
        self._latest: live.Latest | None = None
        self._reading: asyncio.Task[None] | None = None
        self._log = LogSummary()
        self._writing = asyncio.Lock()  # each form is judged by the log as the last one left it
        self.address = ""

    async def run(self) -> NoReturn:
        """Serve the page until cancelled. If its port is taken, keep trying."""
        self._loop = asyncio.get_running_loop()
        with ExitStack() as stack:
            while self._station.page and not self._start_server(stack):
                await asyncio.sleep(_RETRY_S)
            while True:
                await asyncio.Event().wait()

    def _start_server(self, stack: ExitStack) -> bool:
        station, settings = self._station, self._station.page
        assert settings
        routes = {"/health.json": self._health, "/pictures.json": self._pictures}
        cookie = f"kerbwatch-{station.namespace}-{station.name}"
        instruments = InstrumentPage(station, self._processor, self._on_loop)
        content = Content(
            routes | instruments.routes,
            form_json(station),
            self._write,
            cookie,
            instruments.streams,
        )
        # Unless a port was chosen, any free one will do, as when a simulated twin has the usual.
        ports = (DEFAULT_PAGE_PORT, 0) if settings.port is None else (settings.port,)
        for port in ports:
            try:
                self.address = stack.enter_context(serve_page(settings, port, content))
            except OSError as error:
                problem = f"{settings.listen}, port {port}: {error.strerror}; check [page]"
            else:
                self._fault.clear()
                self._processor.page_address = self.address
                log.info("live page: %s", self.address)
                return True
        self._fault.raise_(problem)
        return False

    def _health(self, query: Mapping[str, str]) -> bytes:
        """The header's JSON. A large station's takes long to make, so it is reused for a while."""
        street, reuse_s = query.get("street", ""), len(self._station.instruments) // _ROWS_PER_S
        last_street, made_at, health = self._last_health
        if street != last_street or time.monotonic() - made_at >= min(reuse_s, _MAX_REUSE_S):
            health = msgspec.json.encode(self._on_loop(self._gather_health(street))())
            self._last_health = street, time.monotonic(), health
        return health

    async def _gather_health(self, street: str) -> Callable[[], dict[str, Any]]:
        """Return a function that makes the header's JSON on any thread.

        If the store is busy, what it last had is used, and the read goes on for the next request.
        """
        processor = self._processor
        if self._reading is None or self._reading.done():
            self._reading = asyncio.create_task(self._refresh_latest())
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(self._reading), _STORE_TIMEOUT_S)
        statuses, now_ms = processor.statuses(), processor.clock.now_ms()
        ended = processor.history.recently_ended(now_ms)
        return partial(
            live.health_json, self._station, statuses, now_ms, self._latest, ended, street
        )

    async def _refresh_latest(self) -> None:
        now_ms = self._processor.clock.now_ms()
        self._latest = await self._processor.store.run(self._read_latest, now_ms)

    def _read_latest(self, now_ms: int) -> live.Latest:
        streets, rolling = self._station.streets, self._processor.rolling
        return live.Latest(
            rolling.campaigns.newest_summaries(now_ms),
            [result for street in streets for result in rolling.changes.current(street)],
            self._read_log(),
            dict(self._latest_scans(now_ms)),
        )

    def _latest_scans(self, now_ms: int) -> Iterator[tuple[str, Reading]]:
        """Yield each sizer's latest inverted scan, if that is no more than a few intervals old."""
        for one in self._station.instruments.values():
            if "pn_sizer" not in one.quantities:
                continue
            from_ms = now_ms - _SCAN_INTERVALS * one.interval_ms
            stored = self._processor.store.readings(one.site, one.name, from_ms, now_ms)
            series = max((row.series for row in stored), key=_last_time_ms, default=None)
            if series:
                row = series.time_ms.index(_last_time_ms(series))
                values = {name: column[row] for name, column in series.values.items()}
                known = {name: value for name, value in values.items() if value is not None}
                yield one.name, Reading(series.time_ms[row], known)

    def _read_log(self) -> LogSummary:
        self._log = summarise_log(self._processor.store, self._station, self._log)
        return self._log

    def _write(self, user: str, form: Form) -> str:
        return self._on_loop(self._store_form(user, form))

    async def _store_form(self, user: str, form: Form) -> str:
        """Add the form to the site log, unless it is there already, and confirm it from the log."""
        processor, store = self._processor, self._processor.store
        find = partial(store.run, lambda: SiteLog(store).with_id(form.entry_id(user)))
        async with self._writing:
            is_new = await find() is None
            if is_new:
                summary, now_ms = await store.run(self._read_log), processor.clock.now_ms()
                await processor.add_entry(*entry_from(form, user, self._station, summary, now_ms))
            logged = await find()
        self._last_health = _NO_HEALTH
        assert logged
        return confirmation(self._station, logged, is_new)

    def _pictures(self, query: Mapping[str, str]) -> bytes:
        """The figures' JSON. It is drawn again each minute, and whenever a result has changed."""
        streets, store = self._station.streets, self._processor.store
        first_street = next(iter(streets.values()))
        street = streets.get(query.get("street", ""), first_street)
        span_ms = live.SPANS_MS.get(query.get("span", ""), DAY_MS)
        with self._one_at_a_time:
            now_ms = self._processor.clock.now_ms()
            last_result = self._on_loop(store.run(store.last_id, "results"))
            key = dict(query), now_ms // MINUTE_MS, last_result
            if key != self._cache_key:
                compute = self._on_loop(store.run(self._read_store, street, now_ms, span_ms))
                truth = self._truth if street is first_street else None
                pictures = live.pictures_json(self._station, compute(), query, truth)
                self._cache_key, self._cached_pictures = key, msgspec.json.encode(pictures)
            return self._cached_pictures

    def _read_store(
        self, street: Street, now_ms: int, span_ms: int
    ) -> Callable[[], live.RecentResults]:
        """Read the data in one transaction, and return a function that assembles it later."""
        station, store, rolling = self._station, self._processor.store, self._processor.rolling
        from_ms = now_ms - max(span_ms, DAY_MS) - station.analysis.interval_ms
        load = partial(rolling.campaigns.load, street, is_open=True)
        by_interval = load(from_ms, now_ms)
        by_minute = None
        if span_ms < DAY_MS:
            by_minute = load(now_ms - span_ms - MINUTE_MS, now_ms, MINUTE_MS)
        windows = rolling.campaigns.newest_windows([street], now_ms)
        flagged = flagged_periods(store, station, street, Period(from_ms, now_ms))

        def compute() -> live.RecentResults:
            minutes = by_minute() if by_minute else None
            latest_flagged = flagged[-_MAX_FLAGGED_PERIODS:]
            return live.RecentResults(
                street, now_ms, span_ms, by_interval(), minutes, windows, latest_flagged
            )

        return compute

    def _on_loop(self, work: Coroutine[Any, Any, T]) -> T:
        """Run the coroutine on the processor's event loop, and wait for its result."""
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(_TIMEOUT_S)
        finally:
            future.cancel()


def _last_time_ms(series: Series) -> int:
    return max(series.time_ms)
