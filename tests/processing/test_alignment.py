import numpy as np
import pytest

from kerbwatch.processing.alignment import find_shift
from tests.support.times import HOUR

TIME_MS = 1_230_768_000_000 + HOUR * np.arange(8760)


def two_sites(seed, shared=1.0):
    """Both follow the day, and share some of their weather."""
    day = 3 * np.sin(np.arange(8760) * 2 * np.pi / 24)
    weather, first, second = np.random.default_rng(seed).normal(size=(3, 8760))
    return day + shared * weather + first, day + shared * weather + second


@pytest.mark.parametrize("hours", [-7, -1, 1, 2])
def test_a_shift_is_found_with_its_sign(hours):
    first, second = two_sites(1)
    shift = find_shift((TIME_MS, first), (TIME_MS - hours * HOUR, second), HOUR)
    assert (shift.by_ms, shift.season) == (hours * HOUR, "")


def test_a_clock_that_follows_summer_time_is_found():
    first, second = two_sites(2)
    second[2100:7150] = second[2099:7149].copy()
    shift = find_shift((TIME_MS, first), (TIME_MS, second), HOUR)
    assert (shift.by_ms, shift.season) == (-HOUR, "summer")


@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize("hours", [72, 500, 8760])
def test_series_on_one_clock_raise_no_alarm(shared, hours):
    for seed in range(10):
        first, second = ((TIME_MS[:hours], one[:hours]) for one in two_sites(seed, shared))
        assert find_shift(first, second, HOUR) is None


def test_a_shift_of_a_short_series_is_found_against_a_very_long_one():
    first, second = two_sites(3)
    long_ms = TIME_MS[0] + HOUR * np.arange(100 * 8760)
    shift = find_shift((long_ms, np.tile(first, 100)), (TIME_MS[:500] - HOUR, second[:500]), HOUR)
    assert shift.by_ms == HOUR
