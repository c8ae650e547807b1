"""Joins the live page to a running processor."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NoReturn, TypeVar

import msgspec

from kerbwatch.config.station import USUAL_PAGE_PORT, Station, Street
from kerbwatch.daemon.processor.processor import Processor
from kerbwatch.daemon.store.archive import flagged_periods
from kerbwatch.model.amendments import Period
from kerbwatch.model.faults import Fault
from kerbwatch.model.time import DAY_MS, MINUTE_MS
from kerbwatch.views import live
from kerbwatch.views.figures.factors import Truth
from kerbwatch.views.server import serving

log = logging.getLogger("kerbwatch")

T = TypeVar("T")

_PATIENCE_S = 20
_RETRY_S = 30
_MOST_FLAGGED = 50


class Page:
    """`truth` is that of the station's first street."""

    def __init__(self, station: Station, processor: Processor, truth: Truth | None = None) -> None:
        self._station, self._processor, self._truth = station, processor, truth
        self._fault = Fault("live page", "it is served again")
        processor.other_faults.append(self._fault)
        self._one_at_a_time = threading.Lock()  # many viewers must not hold up the readings
        self._latest: tuple[object, bytes] = None, b""
        self.address = ""

    async def run(self) -> NoReturn:
        self._loop = asyncio.get_running_loop()
        with ExitStack() as opened:
            while self._station.page and not self._open(opened):
                await asyncio.sleep(_RETRY_S)
            while True:
                await asyncio.Event().wait()

    def _open(self, opened: ExitStack) -> bool:
        assert self._station.page
        host, port = self._station.page
        routes = {"/health.json": self._health, "/pictures.json": self._pictures}
        # Without a port of its own it takes any, as when a simulated twin runs beside it.
        for own in (USUAL_PAGE_PORT, 0) if port is None else (port,):
            try:
                self.address = opened.enter_context(serving(host, own, routes))
            except OSError as error:
                trouble = f"{host}, port {own}: {error.strerror}; check [page]"
            else:
                self._fault.clear()
                self._processor.page_address = self.address
                log.info("live page: %s", self.address)
                return True
        self._fault.raise_(trouble)
        return False

    def _health(self, _: Mapping[str, str]) -> bytes:
        async def statuses() -> Any:
            return self._processor.statuses()

        now_ms = self._processor.clock.now_ms()
        return msgspec.json.encode(live.health(self._station, self._wait(statuses()), now_ms))

    def _pictures(self, asked: Mapping[str, str]) -> bytes:
        streets, store = self._station.streets, self._processor.store
        first = next(iter(streets.values()))
        street = streets.get(asked.get("street", ""), first)
        span_ms = live.SPANS_MS.get(asked.get("span", ""), DAY_MS)
        with self._one_at_a_time:
            now_ms = self._processor.clock.now_ms()
            key = dict(asked), now_ms // MINUTE_MS, self._wait(store.run(store.last_id, "results"))
            if key != self._latest[0]:
                recent = self._wait(store.run(self._read, street, now_ms, span_ms))()
                truth = self._truth if street is first else None
                shown = live.pictures(self._station, recent, asked, truth)
                self._latest = key, msgspec.json.encode(shown)
            return self._latest[1]

    def _read(self, street: Street, now_ms: int, span_ms: int) -> Callable[[], live.Recent]:
        """A transaction. What it returns does the sums, on another thread."""
        station, store, rolling = self._station, self._processor.store, self._processor.rolling
        from_ms = now_ms - max(span_ms, DAY_MS) - station.analysis.interval_ms
        load = partial(rolling.campaigns.load, street, is_open=True)
        campaign = load(from_ms, now_ms)
        fine = load(now_ms - span_ms - MINUTE_MS, now_ms, MINUTE_MS) if span_ms < DAY_MS else None
        newest = (
            store.newest(rolling.factors_track(street.name, window_ms, method), now_ms)
            for method in street.methods
            for window_ms in station.analysis.windows_ms
        )
        windows: Any = [one for one in newest if one]
        flagged = flagged_periods(store, station, street, Period(from_ms, now_ms))[-_MOST_FLAGGED:]
        return lambda: live.Recent(
            street, now_ms, span_ms, campaign(), fine() if fine else None, windows, flagged
        )

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(_PATIENCE_S)
        finally:
            future.cancel()
