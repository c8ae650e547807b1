from itertools import accumulate, pairwise

from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.drivers.runtime.stamping import StreamStamps


def stamped(arrivals, interval_ms=50):
    stamps = StreamStamps(interval_ms)
    return [time_ms for arrival in arrivals for time_ms in stamps.stamp(*arrival)]


def test_jitter_is_taken_out():
    assert stamped([(1000, 1), (1058, 1), (1093, 1), (1150, 1)]) == [1000, 1050, 1100, 1150]


def test_a_burst_is_spread_back_over_the_time_that_it_covers():
    assert stamped([(1000, 1), (1203, 4)]) == [1000, 1050, 1100, 1150, 1200]


def test_a_gap_stays_a_gap():
    assert stamped([(1000, 1), (5010, 1)]) == [1000, 5010]


def test_a_clock_that_is_set_back_is_followed():
    assert stamped([(900_000, 1), (1000, 1), (1050, 1)]) == [900_000, 1000, 1050]


def test_the_real_rate_is_measured():
    stamps = StreamStamps(50)
    for second in range(50):
        stamps.stamp(second * 1000, 1)
    assert stamps.measured_interval_ms == 1000


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(1, 5)), min_size=1, max_size=60))
def test_times_rise_and_stay_near_the_arrival(steps):
    arrivals = list(accumulate(gap_ms for gap_ms, _ in steps))
    stamps, times = StreamStamps(50), []
    for arrival_ms, (_, frames) in zip(arrivals, steps, strict=True):
        times += stamps.stamp(arrival_ms, frames)
        assert -50 / 3 <= times[-1] - arrival_ms <= 50 / 3 + len(times)
    assert all(earlier < later for earlier, later in pairwise(times))
