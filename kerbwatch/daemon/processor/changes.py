"""Keeps the verdicts on interventions, and the watch for a lasting shift, up to date."""

import ctypes
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from msgspec import structs

from kerbwatch.analysis.campaign import assemble
from kerbwatch.analysis.changes import current_changes, cut_record, record_period
from kerbwatch.analysis.settings import AnalysisSettings
from kerbwatch.config.changes import Intervention
from kerbwatch.config.station import Station, Street
from kerbwatch.daemon.database import open_read_only
from kerbwatch.daemon.store.campaigns import Campaigns
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.schema import MIGRATIONS
from kerbwatch.daemon.store.store import Store
from kerbwatch.model.results import WATCH, Changes
from kerbwatch.model.time import DAY_MS, MINUTE_MS, floor_to
from kerbwatch.processing.campaign import Campaign

# After late data a test waits this long for each test that the station has, so that a long backlog
# cannot make the tests take more than a small share of the processor's time.
_DELAY_PER_TEST_MS = MINUTE_MS
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # options of mallopt, from glibc's malloc.h


class ChangeTests:
    """Queues each street's tests and stores their results. Call it inside a transaction.

    A test's record ends at the last midnight UTC. Only its latest result is in force.
    """

    def __init__(self, store: Store, station: Station) -> None:
        self._store, self._station = store, station
        self._tests = {name: _tests_of(street) for name, street in station.streets.items()}
        self._delay_ms = _DELAY_PER_TEST_MS * sum(map(len, self._tests.values()))
        self._now_ms = 0
        self._queued_day_ms: int | None = None

    def advance(self, now_ms: int) -> None:
        """Queue every test at the start, and whenever a new day has begun."""
        self._now_ms, day_ms = now_ms, floor_to(now_ms, DAY_MS)
        if day_ms == self._queued_day_ms:
            return
        for street, tests in self._tests.items():
            for test in self._in_force(street).keys() - tests.keys():
                self._withdraw(street, test)
            for test in tests:
                self._store.pop_stale_run(_key(street, test), 0, 1, 1)  # it may be due only later
                self._store.mark_stale(_key(street, test), [0])
        self._store.sql.commit()  # or a failure later in the transaction would lose the day's tests
        self._queued_day_ms = day_ms

    def queue_containing(self, street: Street, starts_ms: range) -> None:
        """Queue, with a delay, the tests whose record has any of these intervals."""
        for test, intervention in self._tests[street.name].items():
            from_ms, to_ms = record_period(
                street.change, intervention, floor_to(self._now_ms, DAY_MS)
            )
            if starts_ms.start < to_ms and from_ms < starts_ms.stop:
                due_ms = self._now_ms + self._delay_ms
                self._store.mark_stale(_key(street.name, test), [0], due_after_ms=due_ms)

    def work_for(self, key: ResultKey, now_ms: int) -> Callable[[], Changes] | None:
        """Return the function that runs a queued test, or None if the station no longer has it."""
        test = key.source.partition(" ")[2]
        if test not in self._tests.get(key.place, {}):
            return None
        street, intervention = self._station.streets[key.place], self._tests[key.place][test]
        end_ms = floor_to(now_ms, DAY_MS)

        def run_test() -> Changes:
            with _returning_arrays_at_once():
                record = self._load_record(street, intervention, end_ms)
                return current_changes(street.name, record, intervention, end_ms)

        return run_test

    def _load_record(
        self, street: Street, intervention: Intervention | None, end_ms: int
    ) -> Campaign:
        """Read through a connection of its own, so that years of means hold up no receipt."""
        from_ms, to_ms = record_period(street.change, intervention, end_ms)
        if intervention and end_ms <= intervention.time_ms:
            from_ms = to_ms  # there is nothing to test yet
        with open_read_only(self._store.path, len(MIGRATIONS)) as sql:
            means = Campaigns(Store.read_only(sql), self._station).street_means(
                replace(street, light_bore=""), from_ms, to_ms, with_events=True
            )
        campaign = assemble(means, AnalysisSettings.of_street(self._station, street))
        return cut_record(campaign, intervention, end_ms)

    def put(self, result: Changes) -> None:
        """Store a test's result, and withdraw that of another day."""
        street, test = result.street, result.test
        if self._in_force(street).get(test, result.time_ms) != result.time_ms:
            self._withdraw(street, test)
        self._store.put_result(_key(street, test), result)
        self._set_in_force(street, self._in_force(street) | {test: result.time_ms})

    def current(self, street: str) -> list[Changes]:
        """Return the street's results that are in force: the watch's, then the interventions'."""
        times_ms = self._in_force(street)
        return [
            result
            for test in self._tests[street]
            if test in times_ms
            for result in self._stored(street, test, times_ms[test])
        ]

    def _withdraw(self, street: str, test: str) -> None:
        times_ms = self._in_force(street)
        for old in self._stored(street, test, times_ms.pop(test)):
            withdrawn = structs.replace(old, text="", changes=[], withheld=[], in_force=False)
            self._store.put_result(_key(street, test), withdrawn)
        self._set_in_force(street, times_ms)

    def _stored(self, street: str, test: str, time_ms: int) -> list[Changes]:
        results = self._store.results(_key(street, test), time_ms, time_ms + 1)
        return [result for result in results if isinstance(result, Changes)]

    def _in_force(self, street: str) -> dict[str, int]:
        """By test, the time of the result that is in force."""
        return dict(json.loads(self._store.get_value(f"changes of {street}", "{}")))

    def _set_in_force(self, street: str, times_ms: dict[str, int]) -> None:
        self._store.set_value(f"changes of {street}", json.dumps(times_ms))


@contextmanager
def _returning_arrays_at_once() -> Iterator[None]:
    """Keep a long record's arrays out of glibc's heap, where they would leave gaps for good."""
    libc = ctypes.CDLL(None)
    mallopt, trim = (getattr(libc, name, lambda *_: None) for name in ("mallopt", "malloc_trim"))
    trim(0)  # the heap's free room will not serve them, so give it back
    mallopt(_M_MMAP_THRESHOLD, 2**17)
    try:
        yield
    finally:
        # These are about what glibc arrives at by itself. Once they are set, it leaves them alone.
        mallopt(_M_MMAP_THRESHOLD, 2**23)
        mallopt(_M_TRIM_THRESHOLD, 2**24)


def _tests_of(street: Street) -> dict[str, Intervention | None]:
    tests: dict[str, Intervention | None] = {WATCH: None} if street.change.watch else {}
    return tests | {intervention.tag: intervention for intervention in street.change.interventions}


def _key(street: str, test: str) -> ResultKey:
    """The key of a test's results. In the queue, a test has one entry, at the time 0."""
    return ResultKey(Stage.CHANGES, street, f"change {test}", 0)
