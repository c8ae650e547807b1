"""The summaries of the newest windows, which the status and the live page ask for often."""

import pytest

from kerbwatch.views.live_answer import answer_html
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import make_station
from tests.support.times import DAY, T0


def test_a_summary_is_read_once_and_follows_a_corrected_window(tmp_path):
    with open_bench(make_station(tmp_path, analysis=HOURLY)) as bench:

        def summary():
            summaries = bench.rolling.campaigns.newest_summaries(T0 + DAY)
            return next(one for one in summaries if one.window_ms == DAY)

        def pm10():
            return next(one.value for one in summary().factors if one.quantity == "pm10")

        bench.add_a_day()
        assert summary() is summary()
        assert pm10() == pytest.approx((25 - 5) / (110 - 10))
        bench.add_readings("kerb", T0, nox=[110.0] * 24, pm10=[45.0] * 24)
        bench.compute_all()
        assert pm10() == pytest.approx((45 - 5) / (110 - 10))


def test_the_first_screen_needs_nothing_that_a_summary_leaves_out(tmp_path):
    station = make_station(tmp_path, analysis=HOURLY, street={"ef_nox_error": "25 %"})
    (street,) = station.streets.values()
    with open_bench(station) as bench:
        bench.add_a_day()
        whole = bench.rolling.campaigns.newest_windows([street], T0 + DAY)
        summaries = bench.rolling.campaigns.newest_summaries(T0 + DAY)
    assert any(factor.budget for window in whole for factor in window.factors)
    assert not any(factor.budget for window in summaries for factor in window.factors)
    screen = answer_html(station, street, summaries, [])
    assert "total ± 25 %" in screen
    assert screen == answer_html(station, street, whole, [])
