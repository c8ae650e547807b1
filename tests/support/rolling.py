"""A store and its rolling results, without a broker."""

from contextlib import closing, contextmanager

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.processor.rolling import Rolling
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.readings import Series
from tests.support.times import DAY, HOUR, MINUTE, T0

HOURLY = {"interval": "1 h", "windows": ["12 h", "24 h"]}


class Bench:
    def __init__(self, store, station):
        self.store, self.rolling, self._number = store, Rolling(store, station), 0
        store.sql.execute("PRAGMA synchronous = OFF")
        store.transact(self.rolling.adopt_settings)

    def add_readings(self, site, start_ms, span_ms=HOUR, instrument="it", flags=(), **values):
        rows = len(next(iter(values.values())))
        times = [start_ms + row * span_ms for row in range(rows)]
        self._number += 1
        series = Series(instrument, span_ms, times, values, [flags] * rows)
        self.ingest(Block(1, False, site, "j", self._number, 1, [series]))

    def ingest(self, *blocks):
        return self.store.transact(self.rolling.ingester.ingest, blocks)

    def compute_all(self, now_ms=T0 + DAY + MINUTE):
        while self.store.transact(self.rolling.step, now_ms):
            pass
        scheduled = self.rolling.scheduled
        while job := self.store.transact(scheduled.start_next, now_ms):
            self.store.transact(scheduled.finish, job, job.work())

    def increments(self, name):
        results = self.store.results(self.rolling.increments_key("main"), 0, 2 * T0)
        return {
            (r.time_ms - T0) / HOUR: r.increments[name].value
            for r in results
            if name in r.increments
        }

    def window(self, end_ms=T0 + DAY, window_ms=DAY, street="main", method="nox-tracer"):
        track = self.rolling.factors_key(street, window_ms, method)
        (result,) = self.store.results(track, end_ms, end_ms + 1)
        return result

    def add_a_day(self):
        self.add_readings("kerb", T0, nox=[110.0] * 24, pm10=[25.0] * 24)
        self.add_readings(
            "roof", T0, nox=[10.0] * 24, pm10=[5.0] * 24, wind_direction=[90.0, 270.0] * 12
        )
        self.compute_all()


@contextmanager
def open_bench(station):
    with closing(Store(station.data_dir / "store.sqlite")) as store:
        yield Bench(store, station)
