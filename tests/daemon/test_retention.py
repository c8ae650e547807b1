"""Compacting and pruning the store, and refilling it or InfluxDB."""

import shutil
from contextlib import closing
from dataclasses import replace

import pytest

from kerbwatch.config.station import Influx
from kerbwatch.daemon.acquirer.journal import journal_path
from kerbwatch.daemon.influx.checkpoints import cursor_key
from kerbwatch.daemon.influx.client import InfluxHttp
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.processor.housekeeping import Housekeeping
from kerbwatch.daemon.store.results import ResultKey, Stage
from kerbwatch.daemon.store.store import store_path
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.readings import Series
from tests.support import roles
from tests.support.roles import delivered, journal, running
from tests.support.rolling import HOURLY, open_bench
from tests.support.servers import query
from tests.support.stations import make_station
from tests.support.times import DAY, HOUR, MINUTE, T0
from tests.support.waiting import eventually

UNUSED = Influx("http://127.0.0.1:9", "unused")


def count(store, table, where="true"):
    return store.sql.execute(f"SELECT count(*) FROM {table} WHERE {where}").fetchone()[0]


def test_compaction_changes_no_reading_and_no_mean(tmp_path):
    station = make_station(tmp_path, analysis=HOURLY)
    with open_bench(station) as bench:
        store = bench.store
        for second in (*range(600, 1800), *range(600), 5):  # a backlog, and a reading anew
            bench.add_readings("kerb", T0 + second * 1000, 1000, nox=[bench._number % 97 / 7])
        bench.compute_all()
        track = ResultKey(Stage.MEANS, "kerb", "it", MINUTE)
        before = store.results(track, 0, 2 * T0)
        while store.transact(Housekeeping(store, station).compact):
            pass
        assert count(store, "readings") == 2 + 601
        store.mark_stale(track, [one.time_ms for one in before])
        bench.compute_all()
        assert (store.results(track, 0, 2 * T0), len(before)) == (before, 30)


@pytest.fixture
def aged(tmp_path):
    """Twelve days of running, of which seven are to be kept. InfluxDB has none of them yet."""
    keys = {"name": "aged", "keep_store": "7 d"}
    station = make_station(tmp_path, influx=UNUSED, analysis=HOURLY, station=keys)
    with open_bench(station) as bench:
        bench.add_readings("kerb", T0 - 400 * DAY, instrument="import", nox=[9.0] * 3)
        for day in range(12):
            bench.add_readings("kerb", T0 + day * DAY, nox=[110.0] * 24, pm10=[25.0] * 24)
            bench.add_readings("roof", T0 + day * DAY, nox=[10.0] * 24, pm10=[5.0] * 24)
        for hour in range(12 * 24):
            bench.store.prune_before_ms(T0 + hour * HOUR, DAY)
        bench.now_ms = T0 + 12 * DAY + MINUTE
        bench.compute_all(bench.now_ms)

        def prune(has_receipt=True, now_ms=bench.now_ms, station=station):
            for table in ("readings", "results") if has_receipt else ():
                bench.store.set_value(cursor_key(table, UNUSED), bench.store.last_id(table))
            while bench.store.transact(Housekeeping(bench.store, station).prune, now_ms):
                pass
            rows = (one for *_, one in bench.store.readings_after(0))
            return sorted({(one.time_ms[0] - T0) // DAY for one in rows})

        bench.prune, bench.station = prune, station
        yield bench


def test_the_store_prunes_only_what_is_old_and_in_influxdb(aged):
    everything = [-400, *range(12)]
    assert aged.prune(has_receipt=False) == everything
    assert aged.prune(station=replace(aged.station, influx=None)) == everything
    assert aged.prune() == [-400, *range(3, 12)]
    assert len(aged.increments("nox")) == 12 * 24
    assert (
        count(aged.store, "results", f"stage = 3 AND time_ms BETWEEN {T0} AND {T0 + 3 * DAY}") == 0
    )


def test_a_clock_that_leaps_ten_years_prunes_no_more(aged):
    assert aged.prune(now_ms=T0 + 3650 * DAY) == [-400, *range(3, 12)]


def test_a_flag_on_pruned_readings_leaves_their_results_and_says_so(aged):
    aged.prune()
    cursor = aged.store.last_id("results")
    aged.ingest(Block(1, False, "kerb", "flag", 1, 1, marks=[PeriodFlag(T0, T0 + 6 * DAY)]))
    aged.compute_all(aged.now_ms)
    assert list(aged.increments("nox")) == [*range(5 * 24), *range(6 * 24, 12 * 24)]
    changed = [one.result for one in aged.store.revisions_after(cursor, 10**6)]
    assert min(one.time_ms for one in changed if not hasattr(one, "until_ms")) == T0 + 5 * DAY
    assert "no longer has" in aged.rolling.ingester.stale.late_change_fault.text


@pytest.fixture
def station(tmp_path, mosquitto, any_influxd):
    analysis = {"interval": "1 h", "windows": ["12 h"]}
    return make_station(tmp_path, broker=mosquitto, influx=any_influxd.empty(), analysis=analysis)


def everything_in(influx):
    return [
        query(influx, f"SELECT * FROM {kind}")
        for kind in ("reading", "mean", "increment", "factor")
    ]


async def settled(station, *cabins, hour=None):
    """Run a processor until it has stored and passed on everything.

    With `hour`, each cabin first journals a reading for that hour.
    """
    async with running(station) as processor:
        for cabin in cabins:
            await journal(cabin, [] if hour is None else [hour], **values(cabin.site, hour or 0))
        await delivered(*cabins)
        await eventually(lambda: processor.feed.checkpoints.may_write, "a checkpoint")
        await eventually(processor.is_current, "the results")
        return processor


def values(site, hour):
    return {"nox": 110.0, "pm10": 25.0 + hour % 7} if site == "kerb" else {"nox": 10.0, "pm10": 5.0}


async def fill(station, kerb, roof, hours):
    for hour in hours:
        for cabin in (kerb, roof):
            await journal(cabin, [hour], **values(cabin.site, hour))
    await settled(station, kerb, roof)


async def test_an_influxdb_that_comes_back_empty_is_refilled(station, any_influxd):
    async with running(station, "kerb") as kerb, running(station, "roof") as roof:
        await fill(station, kerb, roof, range(12))
    before = everything_in(station.influx)
    any_influxd.wipe(station.influx)
    with closing(InfluxHttp(station.influx)) as http:
        http.write(["another value=1.0"])  # so that kerbwatch finds a database, and creates none
    await settled(station)
    assert (everything_in(station.influx), len(before[0])) == (before, 24)


@pytest.mark.parametrize("from_backup", [False, True])
async def test_a_lost_store_is_refilled_and_changes_nothing_in_influxdb(
    station, tmp_path, from_backup
):
    """Not even where the journals do not reach, or a person has flagged a period."""
    async with running(station, "kerb") as kerb, running(station, "roof") as roof:
        await fill(station, kerb, roof, range(-30, -5))
        shutil.copy(store_path(station), tmp_path / "backup")
        async with running(station) as processor:
            flag = PeriodFlag(T0 + 3 * HOUR, T0 + 4 * HOUR, reason='a "lorry"')
            await processor.store.run(processor.rolling.ingester.editor.add_flag, "kerb", flag)
        await fill(station, kerb, roof, range(-5, 12))
        before = everything_in(station.influx)
        for cabin in (kerb, roof):
            await cabin.journal.run(cabin.journal.prune, 20, roles.CLOCK.now_ms() + 1)
        store_path(station).unlink()
        if from_backup:
            shutil.copy(tmp_path / "backup", store_path(station))
        await settled(station, kerb, roof, hour=12)
    after = everything_in(station.influx)
    assert ([row for row in after[0] if row["time"] < T0 + 12 * HOUR], after[1:]) == (
        before[0],
        before[1:],
    )
    assert [row["n"] for row in after[3] if row["time"] in (T0, T0 + 12 * HOUR)] == [12, 11]


async def test_a_refill_from_a_younger_journal_leaves_the_interval_that_it_half_covers(station):
    async def minutes(kerb, numbers):
        values = {"nox": [float(n) for n in numbers]}
        times = [T0 + n * MINUTE for n in numbers]
        await kerb.append([Series("it", MINUTE, times, values, [()] * len(times))], [])

    async with running(station, "kerb") as kerb:
        await minutes(kerb, range(10))
        await settled(station, kerb)
    journal_path(station, "kerb").unlink()
    async with running(station, "kerb") as kerb:
        await minutes(kerb, range(10, 120))
        await settled(station, kerb)
        store_path(station).unlink()
        await minutes(kerb, range(120, 180))
        await settled(station, kerb)
    hours = query(station.influx, "SELECT value FROM mean WHERE \"interval\" = '1h'")
    assert [row["value"] for row in hours] == pytest.approx([29.5, 89.5, 149.5])


async def test_an_influxdb_of_a_newer_format_is_not_written_to(station):
    with closing(InfluxHttp(station.influx)) as http:
        http.write([f"checkpoint,station={station.name},store=x format=2.0 1"])
    async with running(station, "kerb") as kerb, running(station) as processor:
        await journal(kerb, [0])
        await delivered(kerb)
        await eventually(lambda: "format 2, from a newer" in processor.feed.fault.text, "refusal")
    assert query(station.influx, "SHOW MEASUREMENTS") == [{"name": "checkpoint"}]


async def test_an_influxdb_of_an_older_format_is_written_again(station):
    async with running(station, "kerb") as kerb, running(station, "roof") as roof:
        await fill(station, kerb, roof, range(2))
    await settled(station)
    last = query(station.influx, "SELECT * FROM checkpoint")[-1]
    older = (
        f"checkpoint,station={station.name},store={last['store']} format=0.5 {last['time']}000000"
    )
    with closing(InfluxHttp(station.influx)) as http:
        http.write([older])
    query(station.influx, "DROP MEASUREMENT reading")
    await settled(station)
    assert len(query(station.influx, "SELECT * FROM reading")) == 4
