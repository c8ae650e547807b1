"""A busy cabin, and the journal that it would have written."""

import math
import random
from collections.abc import Iterator
from contextlib import closing
from itertools import islice

from kerbwatch.config.station import Station
from kerbwatch.daemon.acquirer.journal import Commit, Journal, journal_path
from kerbwatch.model.readings import Series
from tests.support.stations import instrument

COMMIT_MS = 800
INSTRUMENTS = {
    "sonic": instrument("kerb", "gill-windmaster", interval="50 ms"),
    "cpc": instrument("kerb", "tsi-3775", interval="1 s"),
    "nox": instrument("kerb", "thermo-42i", interval="5 s"),
    "co": instrument("kerb", "thermo-48i", interval="5 s"),
}
# By instrument: its interval, and each value's level, spread and decimals.
_MEASUREMENTS = {
    "sonic": (
        50,
        {"wind_speed": (3, 1, 2), "wind_direction": (200, 20, 0), "wind_up": (0, 0.3, 2)},
    ),
    "cpc": (1000, {"pn": (27_000, 5000, -2)}),
    "nox": (5000, {"no": (50, 10, 3), "no2": (60, 10, 3), "nox": (136, 20, 3)}),
    "co": (5000, {"co": (0.5, 0.05, 4)}),
}


def series_between(from_ms: int, to_ms: int, rng: random.Random) -> list[Series]:
    """Return random readings of each instrument for the period."""
    series_list = []
    for name, (span_ms, measurements) in _MEASUREMENTS.items():
        first_ms = math.ceil(from_ms / span_ms) * span_ms
        times = list(range(first_ms, to_ms, span_ms))
        if times:
            values: dict[str, list[float | None]] = {
                quantity: [round(level + spread * rng.uniform(-1, 1), digits) for _ in times]
                for quantity, (level, spread, digits) in measurements.items()
            }
            series_list.append(Series(name, span_ms, times, values, [()] * len(times)))
    return series_list


def commits(from_ms: int, to_ms: int) -> Iterator[tuple[int, list[Series]]]:
    """Yield the time and the readings of each commit. They are the same at every call."""
    rng = random.Random(0)
    for start_ms in range(from_ms, to_ms, COMMIT_MS):
        yield start_ms, series_between(start_ms, min(start_ms + COMMIT_MS, to_ms), rng)


def fill_journal(station: Station, from_ms: int, to_ms: int) -> int:
    """Write the kerb's journal for the period, and return the number of readings in it."""
    remaining, readings = commits(from_ms, to_ms), 0
    with closing(Journal(journal_path(station, "kerb"))) as journal:
        while batch := list(islice(remaining, 10_000)):
            readings += sum(len(one.time_ms) for _, series in batch for one in series)
            journal.transact(journal.write, [Commit.of(series, [], ms) for ms, series in batch])
    return readings
