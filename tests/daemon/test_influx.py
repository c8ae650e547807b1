"""What reaches a real InfluxDB, and what happens when it says no."""

import re
import time
from contextlib import closing
from dataclasses import replace
from unittest.mock import Mock

import pytest

from kerbwatch.config.station import Influx
from kerbwatch.daemon.influx import feed as influx_feed
from kerbwatch.daemon.influx.client import InfluxHttp, Refused, Unavailable
from kerbwatch.daemon.influx.points import Point
from kerbwatch.daemon.influx.schema import result_lines
from kerbwatch.daemon.processor.rolling import Rolling
from kerbwatch.daemon.store import encoding
from kerbwatch.model.results import Detail, Factor, Factors, value_keys
from tests.support.feeds import Bench
from tests.support.servers import Influxd, free_port, query
from tests.support.stations import make_station, write_station
from tests.support.times import HOUR, T0


@pytest.fixture(params=["its own API", "the version 2 API"])
def bench(request, tmp_path):
    own = request.param == "its own API"
    influx = request.getfixturevalue("influx") if own else request.getfixturevalue("front").settings
    with closing(Bench(tmp_path, influx)) as bench:
        yield bench


async def test_readings_means_increments_and_factors_have_the_documented_schema(bench):
    bench.half_a_day()
    assert not await bench.feed()
    first, pm10 = f"time = {T0}ms", "quantity = 'pm10'"
    source = {"time": T0, "site": "kerb", "instrument": "it", "flags": "", "valid": True}
    assert bench.select("reading", f"{first} AND site = 'kerb'") == [
        source | {"nox": 110, "pm10": 25}
    ]
    common = {"quantity": "pm10", "interval": "1h", "unit": "ug/m3", "valid": True}
    assert bench.select("mean", f"{first} AND {pm10} AND site = 'kerb'") == [
        source | common | {"value": 25, "coverage": 1, "n": 1}
    ]
    increment = {"street": "main", "value": 20, "kerbside": 25, "background": 5, "in_sector": True}
    assert bench.select("increment", f"{first} AND {pm10}") == [common | increment | {"time": T0}]
    factors = bench.select("factor")
    identity = {"street": "main", "method": "nox-tracer", "fleet": "all", "window": "12h"}
    numbers = {"value": 0.2, "low": 0.2, "high": 0.2, "n": 12, "ef_nox": 1, "unit": "g/km"}
    numbers |= {"per_nox": 0.2, "total_withdrawn": False}
    no_cautions = {"cautions": "", "caution_text": ""}
    assert factors[-1] == pytest.approx(
        common | identity | numbers | {"time": T0 + 12 * HOUR, "reason": ""} | no_cautions
    )
    assert (factors[0]["valid"], "value" in factors[0]) == (False, False)
    assert factors[0]["reason"].startswith("too few intervals")


async def test_a_backlog_of_results_is_not_decoded_anew_for_each_batch(bench, monkeypatch):
    bench.half_a_day()
    waiting = len(list(bench.store.revisions_after(0, 10**6)))
    monkeypatch.setattr(influx_feed, "_BATCH_LINES", 5)
    monkeypatch.setattr(influx_feed, "_MAX_BATCH_LINES", 5)
    monkeypatch.setattr(encoding, "decode_result", decode := Mock(wraps=encoding.decode_result))
    assert not await bench.feed()
    assert 30 < waiting <= decode.call_count < 2 * waiting


async def test_an_interval_that_becomes_invalid_stops_showing_its_old_value(bench):
    bench.half_a_day()
    await bench.feed()
    bench.add_readings("roof", flags=("span",), pm10=[5.0] * 3)
    await bench.feed()
    assert bench.faults == []
    pm10 = "quantity = 'pm10'"
    for rows in (
        bench.select("mean", f"{pm10} AND site = 'roof'"),
        bench.select("increment", pm10),
    ):
        assert [(row["valid"], "value" in row) for row in rows] == [(False, False)] * 3 + [
            (True, True)
        ] * 9
    assert [row for row in bench.select("factor") if "value" in row or row["valid"]] == []
    assert len([row for row in bench.select("increment", "quantity = 'nox'") if row["valid"]]) == 12


@pytest.mark.parametrize(
    ("street", "lost"),
    [({"ef_nox": "1 g/km"}, {"total_low", "total_high", "budget"}), ({}, {"ef_nox", "total_low"})],
)
async def test_a_field_that_a_factor_loses_with_new_settings_is_deleted(
    tmp_path, influx, street, lost
):
    def compute_with(keys):
        station = make_station(
            tmp_path,
            street={"ef_nox": None} | keys,
            analysis={"interval": "1 h", "windows": ["12 h"]},
            station={"name": bench.station.name},
        )
        bench.rolling = Rolling(bench.store, station)
        bench.store.transact(bench.rolling.adopt_settings)
        bench.half_a_day()

    with closing(Bench(tmp_path, influx)) as bench:
        compute_with({"ef_nox": "1 g/km", "ef_nox_error": "25 %"})
        await bench.feed()
        before = bench.select("factor")[-1]
        assert (before["total_low"], before["total_high"]) == pytest.approx((0.15, 0.25))
        assert lost <= before.keys()
        compute_with(street)
        await bench.feed()
        after = bench.select("factor")[-1]
        assert after["value"] == pytest.approx(0.2) and not lost & after.keys()


def test_a_deletion_matches_only_series_that_are_written_again(tmp_path, any_influxd):
    """InfluxDB 1.6 can hide the others. Here they have a point at the same time, to show that."""
    influx, station = any_influxd.empty(), make_station(tmp_path)

    def window(*names):
        factors = [Factor("slope", name, "all", "g/km", 2, 1, 3, 24) for name in names]
        details = [Detail("lag", {"quantity": name}, {"value": 2}) for name in names]
        return Factors("main", "slope", HOUR, HOUR, T0, 1.0, factors, [], details)

    with closing(InfluxHttp(influx)) as http:
        http.write(result_lines(station, window("bc", "co", "pn"), [])[0])
        lines, deletion = result_lines(station, window(), list(value_keys(window("bc", "pn"))))
        http.query(deletion)
        http.write(lines)
    for kind in ("factor", "detail"):
        rows = query(influx, f"SELECT value, valid FROM {kind} GROUP BY quantity")
        assert [(row["quantity"], row["value"]) for row in rows] == [
            ("bc", None),
            ("co", 2),
            ("pn", None),
        ]


def test_a_deletion_of_thousands_of_series_is_a_short_statement(tmp_path):
    """InfluxDB needs more than our timeout for one that names them all."""
    retracted = [f"kind=lag,hour={number},values=1" for number in range(3000)]
    window = Factors("main", "slope", HOUR, HOUR, T0, 1.0, [], [])
    assert 0 < len(result_lines(make_station(tmp_path), window, retracted)[1]) < 1000


async def test_a_line_that_is_refused_is_quarantined_and_the_rest_go_on(tmp_path, any_influxd):
    influx = any_influxd.empty()
    with closing(InfluxHttp(influx)) as http, closing(Bench(tmp_path, influx)) as bench:
        http.write([f'reading,station=other pm10="text" {T0}000000'])
        bench.add_readings("kerb", nox=[1.0, 2.0, 3.0], pm10=[None, 7.0, None])
        assert not await bench.feed()
        assert [row["nox"] for row in bench.select("reading")] == [1, 3]
        (line,) = bench.quarantined_lines()
        assert b"pm10=7.0" in line
        assert "field type conflict" in bench.select("refusal")[0]["reason"]


async def test_points_past_retention_do_not_hold_up_new_ones(tmp_path, any_influxd):
    now_ms = int(time.time()) * 1000
    with closing(Bench(tmp_path, any_influxd.empty(days=7), now_ms)) as bench:
        bench.add_readings("kerb", nox=[1.0] * 50)
        bench.add_readings("kerb", now_ms - HOUR, nox=[2.0])
        assert not await bench.feed()
        assert [row["nox"] for row in bench.select("reading")] == [2]
        assert len(bench.quarantined_lines()) == 100  # the old readings and their means


@pytest.mark.parametrize(("wanted_s", "largest"), [(1000, 40_000), (0, 5000)])
async def test_batches_grow_only_for_a_server_that_is_quick(
    tmp_path, own_influx, monkeypatch, wanted_s, largest
):
    sizes, write = [], InfluxHttp.write
    monkeypatch.setattr(influx_feed, "_BATCH_S", wanted_s)
    monkeypatch.setattr(
        InfluxHttp, "write", lambda it, lines: (sizes.append(len(lines)), write(it, lines))[1]
    )
    with closing(Bench(tmp_path, own_influx, T0)) as bench:
        for first in range(0, 55_000, 1000):
            bench.add_readings("kerb", T0 - HOUR + first, span_ms=1, nox=[1.0] * 1000)
        assert not await bench.feed()
    assert query(own_influx, "SELECT count(nox) FROM reading")[0]["count"] == 55_000
    assert max(sizes) == pytest.approx(largest, abs=11)  # and the means and its number


@pytest.mark.parametrize("status", [200, 400, 401, 403, 404, 429, 500, 503])
async def test_while_a_server_stores_nothing_everything_is_kept(tmp_path, front, status):
    with closing(Bench(tmp_path, front.settings)) as bench:
        bench.half_a_day()
        front.answer = status, b"<html>not now</html>"
        assert f"HTTP {status}" in await bench.feed()
        front.answer = None
        assert not await bench.feed()
        assert (len(bench.select("reading")), bench.quarantined_lines()) == (24, [])


async def test_a_token_that_may_only_write_is_not_taken_for_a_wiped_server(tmp_path, front):
    front.may_read = False
    with closing(Bench(tmp_path, front.settings)) as bench:
        for site in ("kerb", "roof"):
            bench.add_readings(site, nox=[1.0] * 12)
            await bench.feed()
            assert [text.endswith("give the right to read") for text in bench.faults] == [True]
            assert "InfluxDB Cloud needs a DBRP mapping" in bench.faults[0]
        front.may_read = True
        assert len(bench.select("reading")) == 24


@pytest.mark.parametrize(
    ("keys", "may_read", "expected"),
    [
        ({}, True, "ok     InfluxDB .* written and read"),
        ({}, False, "FAILED InfluxDB .* DBRP mapping .* dbrp create --db test_.* right to read"),
        ({"org": "another"}, True, "FAILED InfluxDB .* the bucket and org"),
    ],
)
def test_the_probe_tries_both_rights_and_stores_nothing(
    cli, tmp_path, mosquitto, front, own_influx, keys, may_read, expected
):
    front.may_read = may_read
    path = write_station(tmp_path, None, mosquitto, replace(front.settings, **keys))
    assert re.search(expected, cli("check", path, "--probe")[1])
    assert query(own_influx, "SHOW MEASUREMENTS") == []


def test_the_probe_creates_no_database(cli, tmp_path, mosquitto, own_influx):
    path = write_station(tmp_path, None, mosquitto, own_influx)
    assert "the processor will create it" in cli("check", path, "--probe")[1]
    assert {"name": own_influx.database} not in query(own_influx, "SHOW DATABASES")


def test_passwords_are_sent_and_a_batch_that_is_too_large_is_halved(tmp_path):
    with Influxd(tmp_path, "auth-enabled = true\nmax-body-size = 2000") as server:
        query(Influx(server.url), "CREATE USER me WITH PASSWORD 'pä:ss' WITH ALL PRIVILEGES")
        right = Influx(server.url, 'a "quoted" name', "me", "pä:ss")
        lines = [f"m value=1.0 {number}" for number in range(1000)]
        with pytest.raises(Unavailable, match=r"HTTP 401.*password") as refusal:
            InfluxHttp(replace(right, password="hunter2")).write(lines)
        assert "hunter2" not in str(refusal.value)
        InfluxHttp(right).write(lines)
        assert query(right, "SELECT count(value) FROM m")[0]["count"] == 1000


def test_no_answer_is_a_reason_to_try_again():
    with pytest.raises(Unavailable, match="no answer"):
        InfluxHttp(Influx(f"http://127.0.0.1:{free_port()}", "db")).write(["m value=1.0"])


def test_a_faulty_query_is_noticed_under_its_200(own_influx):
    with pytest.raises(Refused, match="database not found"):
        InfluxHttp(own_influx).query("SELECT value FROM m")


def test_free_text_stays_text_and_whole_numbers_are_floats(any_influxd):
    influx = any_influxd.empty()
    text = 'a "b", c=d\nevil value=1 \\'
    InfluxHttp(influx).write([Point("m", {}, T0, {"reason": text, "n": 3}).line()])
    assert query(influx, "SELECT reason FROM /.*/") == [
        {"time": T0, "reason": text.replace("\n", " ")}
    ]
    assert {"fieldKey": "n", "fieldType": "float"} in query(influx, "SHOW FIELD KEYS")
