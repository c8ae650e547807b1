"""How many results are held at once for publishing on MQTT."""

import pytest

from kerbwatch.daemon.processor.publisher import Publisher
from kerbwatch.model.results import Factor, Factors
from kerbwatch.simulation.clock import SteppedClock
from tests.support.rolling import open_bench
from tests.support.stations import make_station
from tests.support.times import DAY, HOUR, T0


@pytest.mark.parametrize(("factors", "at_once"), [(1, 10), (1000, 3), (5000, 1)])
def test_a_backlog_of_large_windows_is_taken_a_few_at_a_time(tmp_path, factors, at_once):
    station = make_station(tmp_path)
    rows = [Factor("slope", f"gas{n}", "all", "g/km", 1, 0, 2, 48) for n in range(factors)]
    with open_bench(station) as bench:
        key = bench.rolling.campaigns.factors_key("main", DAY, "slope")
        for hour in range(10):
            window = Factors("main", "slope", HOUR, DAY, T0 + hour * HOUR, 1, rows, [])
            bench.store.put_result(key, window)
        revisions = Publisher(bench.store, station, SteppedClock(T0 + DAY)).unpublished()
    assert [one.result.time_ms for one in revisions] == [T0 + n * HOUR for n in range(at_once)]
