"""The store and the rolling results, without a broker."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.model.readings import Series
from kerbwatch.model.sector import Sector
from kerbwatch.processing.averaging.means import interval_means
from kerbwatch.processing.increments import subtract
from tests.support.campaigns import nox_tracer_results
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import instrument, make_station
from tests.support.times import DAY, HOUR, MINUTE, T0


@pytest.fixture
def station(tmp_path):
    return make_station(tmp_path, analysis=HOURLY)


@pytest.fixture
def bench(station):
    with open_bench(station) as bench:
        yield bench


def numbered(number, oldest=1, journal="j"):
    series = Series("it", 1, [number], {"nox": [1.0]}, [()])
    return Block(1, False, "kerb", journal, number, oldest, [series])


def test_the_receipt_is_the_highest_unbroken_number_and_a_repeat_is_stored_once(bench):
    receipts = [bench.ingest(numbered(n))["kerb", "j"] for n in (1, 3, 4, 3, 2, 1, 6)]
    assert receipts == [1, 1, 1, 1, 4, 4, 4]
    assert [s.time_ms[0] for *_, s in bench.store.readings_after(0)] == [1, 3, 4, 2, 6]


def test_blocks_that_a_journal_has_pruned_are_not_waited_for(bench):
    assert bench.ingest(numbered(501, oldest=500)) == {("kerb", "j"): 499}
    assert bench.ingest(numbered(500, oldest=500)) == {("kerb", "j"): 501}


def test_a_replaced_computer_starts_at_one_without_being_taken_for_a_repeat(bench):
    bench.ingest(numbered(1), numbered(2), numbered(1, journal="new"))
    assert len(list(bench.store.readings_after(0))) == 3


def test_an_interval_is_worked_out_only_once_it_has_ended(bench):
    bench.add_readings("kerb", T0, 10_000, nox=[1.0, 2, 3, 4, 5, 9, 7])
    minutes = ResultKey(Stage.MEANS, "kerb", "it", MINUTE)
    bench.compute_all(T0 + MINUTE - 1)
    assert bench.store.results(minutes, 0, 2 * T0) == []
    bench.compute_all(T0 + MINUTE + 5000)
    (result,) = bench.store.results(minutes, 0, 2 * T0)
    mean = result.means["nox"]
    assert (result.time_ms, mean.value, mean.coverage, mean.n) == (T0, pytest.approx(4), 1, 6)


def test_hourly_rows_make_no_minute_means(bench):
    bench.add_a_day()
    assert bench.store.result_times(ResultKey(Stage.MEANS, "kerb", "it", MINUTE)) == []


def test_late_block_recomputes_its_interval_and_the_windows_over_it_and_nothing_else(bench):
    bench.add_readings("kerb", T0, nox=[110.0] * 24, pm10=[25.0] * 5 + [49.0] + [25.0] * 18)
    bench.add_readings("roof", T0, nox=[10.0] * 24, pm10=[5.0] * 5 + [None] + [5.0] * 18)
    bench.compute_all()
    (before,) = bench.window().factors
    assert (before.value, before.n) == (pytest.approx(0.2), 23)
    cursor = bench.store.last_id("results")

    bench.add_readings("roof", T0 + 5 * HOUR, pm10=[5.0])
    bench.compute_all()
    (after,) = bench.window().factors
    assert (after.value, after.n) == (pytest.approx(0.21), 24)
    changed = [revision.result for revision in bench.store.revisions_after(cursor, 10_000)]
    assert [r.time_ms for r in changed[:2]] == [T0 + 5 * HOUR] * 2
    assert sorted((r.window_ms // HOUR, (r.time_ms - T0) // HOUR) for r in changed[2:]) == [
        *((12, end) for end in range(6, 18)),
        *((24, end) for end in range(6, 25)),
    ]


def test_a_value_that_becomes_invalid_is_retracted(bench):
    bench.add_a_day()
    cursor = bench.store.last_id("results")
    bench.add_readings("roof", T0, flags=("span",), pm10=[5.0] * 20)
    bench.compute_all()
    retracted = {
        (type(revision.result).__name__, *revision.retracted)
        for revision in bench.store.revisions_after(cursor, 10_000)
        if revision.retracted
    }
    factor = "Factors", "field:ef_nox/pm10/all", "field:per_nox/pm10/all", "pm10/all"
    assert retracted == {("Means", "pm10"), ("Increments", "pm10"), factor}


def test_when_readings_stop_the_factors_lapse_with_a_reason(tmp_path):
    with open_bench(
        make_station(tmp_path, {"it": instrument("kerb", "tsi-3775")}, analysis=HOURLY)
    ) as bench:
        bench.add_a_day()
        bench.compute_all(T0 + 3 * DAY + MINUTE)
        assert bench.window(T0 + DAY + 14 * HOUR).factors[0].n == 10
        assert bench.window(T0 + DAY + 15 * HOUR).factors == []
        (withheld,) = bench.window(T0 + 3 * DAY).withheld
        assert (withheld.quantity, withheld.reason[:17]) == ("pn", "too few intervals")


def test_imports_fill_gaps_and_a_recorded_only_instrument_is_left_out(tmp_path):
    instruments = {
        "main": instrument("kerb", "tsi-3775"),
        "spare": instrument("kerb", "tsi-3776", analyse=False),
    }
    with open_bench(make_station(tmp_path, instruments, analysis=HOURLY)) as bench:
        bench.add_readings("roof", T0, pn=[0.0] * 4)
        bench.add_readings("kerb", T0, instrument="main", pn=[1.0])
        bench.add_readings("kerb", T0, instrument="retired", pn=[2.0] * 2)
        bench.add_readings("kerb", T0, instrument="import", pn=[3.0] * 3)
        bench.add_readings("kerb", T0, instrument="spare", pn=[4.0] * 4)
        bench.compute_all()
        assert bench.increments("pn") == {0: 1, 1: 2, 2: 3}


def test_an_import_replaces_an_earlier_one_of_another_resolution(bench):
    bench.add_readings("roof", T0, pm10=[10.0] * 2)
    bench.add_readings("kerb", T0, 15 * MINUTE, "import", pm10=[50.0] * 8)
    bench.add_readings("kerb", T0, HOUR, "import", pm10=[20.0] * 2)
    bench.add_readings("kerb", T0 + HOUR, 15 * MINUTE, "import", pm10=[60.0])
    bench.compute_all()
    assert bench.increments("pm10") == {0: 10, 1: 20}


def test_a_station_of_old_imports_says_why_it_has_no_factor_today(station):
    for ef_nox in (1, 2):
        streets = {"main": replace(station.streets["main"], ef_nox_g_km=ef_nox)}
        with open_bench(replace(station, streets=streets)) as bench:
            bench.add_readings("kerb", T0, instrument="import", nox=[9.0], pm10=[9.0])
            bench.compute_all(T0 + 9 * DAY + MINUTE)
            today = bench.window(T0 + 9 * DAY)
        assert (today.ef_nox_g_km, [w.quantity for w in today.withheld]) == (ef_nox, ["pm10"])


def test_streets_that_share_a_background_get_their_own_factors(tmp_path):
    tables = {
        "sites.ring": {"role": "kerbside"},
        "streets.ring": {"sites": ["ring", "roof"], "ef_nox": "2 g/km"},
    }
    station = make_station(tmp_path, street={"sites": ["kerb", "roof"]}, analysis=HOURLY, **tables)
    with open_bench(station) as bench:
        bench.add_readings("ring", T0, nox=[60.0] * 24, pm10=[30.0] * 24)
        bench.add_a_day()
        values = [bench.window(street=name).factors[0].value for name in ("main", "ring")]
    assert values == pytest.approx([0.2, 1.0])


@pytest.mark.parametrize(
    ("street", "analysis", "value", "n"),
    [
        ({"ef_nox_g_km": 0.5}, {}, 0.1, 24),
        ({"sector": Sector(0, 180)}, {}, 0.2, 12),
        ({}, {"interval_ms": 2 * HOUR}, 0.2, 12),
    ],
)
def test_changed_settings_apply_to_the_past_too(station, street, analysis, value, n):
    with open_bench(station) as bench:
        bench.add_a_day()
    changed = replace(
        station,
        streets={"main": replace(station.streets["main"], **street)},
        analysis=replace(station.analysis, **analysis),
    )
    with open_bench(changed) as bench:
        bench.compute_all()
        (factor,) = bench.window().factors
    assert (factor.value, factor.n) == (pytest.approx(value), n)


def test_a_restart_with_the_same_settings_has_nothing_to_do(station):
    with open_bench(station) as bench:
        bench.add_a_day()
    with open_bench(station) as bench:
        assert not bench.store.transact(bench.rolling.step, T0 + DAY + MINUTE)


@settings(max_examples=25)
@given(st.randoms(use_true_random=True))
def test_blocks_in_any_order_late_or_repeated_give_the_offline_result(random):
    span_ms = random.choice([7, 10, 20]) * MINUTE
    series = {"kerb": [], "roof": []}
    for site, level in (("kerb", 100), ("roof", 10)):
        times = [t for t in range(T0, T0 + DAY, span_ms) if random.random() < 0.95]
        whole = Series(
            "it",
            span_ms,
            times,
            {
                "nox": [random.uniform(0, level) for _ in times],
                "pn": [random.uniform(0, level) if random.random() < 0.95 else None for _ in times],
                "wind_direction": [random.gauss(180, 50) % 360 for _ in times],
            },
            [("zero",) * (random.random() < 0.03) for _ in times],
        )
        series[site] = list(whole.split_rows(random.choice([4, 40, 200])))
    blocks = [
        Block(1, False, site, "j", number, 1, [piece])
        for site, pieces in series.items()
        for number, piece in enumerate(pieces, 1)
    ]
    arrivals = blocks + random.choices(blocks, k=5)
    random.shuffle(arrivals)

    street = {"wind_sector": "150:300", "wind_site": "roof"}
    analysis = {"windows": ["24 h"]}
    with (
        TemporaryDirectory() as folder,
        open_bench(make_station(Path(folder), street=street, analysis=analysis)) as bench,
    ):
        for step, block in enumerate(arrivals):
            bench.ingest(block)
            if random.random() < 0.1:
                bench.compute_all(T0 + DAY * step // len(arrivals))
        bench.compute_all()
        live = bench.window()

    kerb, roof = (interval_means(series[site], 30 * MINUTE, 0.75).values for site in series)
    offline = subtract(kerb, roof, roof, Sector(150, 300))
    assert live.factors
    assert (live.factors, live.withheld) == nox_tracer_results(
        offline.increments, offline.in_sector
    )
