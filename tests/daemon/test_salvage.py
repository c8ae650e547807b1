"""Damaged pages in the middle of a store."""

import itertools
import random
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
from msgspec import structs

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store import salvage
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import Store, open_store, store_path
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.errors import InputError
from kerbwatch.model.log import LogEntry, Ratification
from kerbwatch.model.readings import Series
from tests.daemon.test_retention import everything_in, settled
from tests.support.kills import killed_at
from tests.support.roles import journal, running
from tests.support.rolling import open_bench
from tests.support.servers import query
from tests.support.stations import make_station
from tests.support.times import DAY, HOUR, MINUTE, T0
from tests.support.waiting import eventually

HOURS, PAGE, END = 24, 4096, T0 + DAY + MINUTE
FLAG = PeriodFlag(T0 + 3 * HOUR, T0 + 4 * HOUR, reason="a lorry")


def block(site, number):
    """Four readings of five minutes. A few blocks are too large for one page."""
    rng = random.Random(f"{site} {number}")
    times = [T0 + (4 * number - 4 + row) * 5 * MINUTE for row in range(4)]
    names = ["nox", "pm10", *(f"d{n}" for n in range(300 if number % 20 == 0 else 8))]
    level = 100 if site == "kerb" else 10
    values = {name: [level * (1 + rng.random()) for _ in times] for name in names}
    return Block(
        1, False, site, "j", number, 1, [Series("it", 5 * MINUTE, times, values, [()] * 4)]
    )


BLOCKS = [block(site, n) for n in range(1, 3 * HOURS + 1) for site in ("kerb", "roof")]


def readings_in(pairs):
    return sorted(
        (site, ms, value)
        for site, one in pairs
        for ms, value in zip(one.time_ms, one.values["nox"], strict=True)
    )


SENT = readings_in((one.site, one.series[0]) for one in BLOCKS)


def stored(store):
    return readings_in((row.site, row.series) for row in store.readings_after(0))


def results(store):
    query = "SELECT stage, place, source, length_ms, time_ms, result FROM results WHERE stage < ?"
    return {row[:-1]: row[-1] for row in store.sql.execute(query, (Stage.RECORDS,))}


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    analysis = {"interval": "1 h", "windows": ["12 h"]}
    station = make_station(tmp_path_factory.mktemp("intact"), analysis=analysis)
    with open_bench(station) as bench:
        for one in BLOCKS:
            bench.ingest(one)
        bench.ingest(Block(1, False, "kerb", "flag", 1, 1, marks=[FLAG]))
        bench.compute_all()
        bench.store.transact(bench.store.set_value, "results to MQTT", 1)
        return station, results(bench.store)


@pytest.fixture
def station(intact, tmp_path):
    copy = replace(intact[0], state_dir=tmp_path)
    shutil.copytree(intact[0].data_dir, copy.data_dir)
    return copy


def pages(path, table, kind="leaf"):
    """Each page's number, and the number of its cells."""
    with closing(sqlite3.connect(path)) as sql:
        query = "SELECT pageno, ncell FROM dbstat WHERE name LIKE ? AND pagetype LIKE ?"
        return sql.execute(query, (table, kind)).fetchall()


def ruin(path, numbers, seed=0):
    with path.open("r+b") as file:
        for number in numbers:
            file.seek((number - 1) * PAGE)
            file.write(random.Random(seed).randbytes(PAGE) if seed % 2 else bytes(PAGE))


def set_aside(station):
    """Leave the files as a processor does that is killed just after it has met the damage."""
    store_path(station).rename(f"{store_path(station)}.corrupt-1")


@pytest.mark.parametrize("seed", range(3))
def test_only_the_rows_on_the_bad_pages_are_lost_and_the_journals_bring_them_back(
    station, intact, seed
):
    path = store_path(station)
    bad = random.Random(seed).sample(pages(path, "readings"), 3)
    ruin(path, [number for number, _ in bad], seed)
    set_aside(station)
    with open_bench(station) as bench:
        store = bench.store
        assert len(stored(store)) == len(SENT) - 4 * sum(rows for _, rows in bad)
        assert "readings are lost between 2008-05-01" in store.loss.text
        assert "earlier backup" in path.with_name("store.sqlite.corrupt-1.txt").read_text()
        store.set_value("settings of means", "those of an earlier release")
        store.transact(bench.rolling.adopt_settings)
        bench.compute_all()
        assert results(store) == intact[1]
        for first in range(0, len(BLOCKS), 10):
            bench.ingest(*BLOCKS[first : first + 10])
        bench.compute_all()
        assert (stored(store), results(store)) == (SENT, intact[1])
        gaps = store.sql.execute("SELECT * FROM damage WHERE to_ms <= ?", (T0 + DAY,))
        assert gaps.fetchall() == []


@pytest.mark.parametrize(
    ("table", "kind"),
    [
        ("readings", "internal"),
        ("results", "internal"),
        ("results", "leaf"),
        *((table, "%") for table in ("readings_by_time", "sources", "notes", "dirty")),
        *((table, "%") for table in ("marks", "log", "sqlite_sequence")),
    ],
)
def test_other_damage_costs_no_reading_result_or_flag(station, intact, table, kind):
    found = pages(store_path(station), table, kind)
    ruin(store_path(station), [found[0][0]], 1)
    set_aside(station)
    with open_bench(station) as bench:
        bench.compute_all()
        assert (stored(bench.store), results(bench.store)) == (SENT, intact[1])
        assert Amendments(bench.store).flagged_periods("kerb", 0, END) == [FLAG]
        assert len(SiteLog(bench.store).latest(9)) == 1
        assert bench.store.instruments("kerb") == {"it": 5 * MINUTE}


def test_a_command_that_meets_the_damage_gives_the_cure(station):
    ruin(store_path(station), [pages(store_path(station), "readings")[3][0]])
    cure = r"it is damaged .* rename the file to store\.sqlite\.corrupt-1,"
    with pytest.raises(InputError, match=cure), open_store(station) as store:
        stored(store)


def test_a_bad_page_within_a_long_row_costs_that_row(station):
    ruin(store_path(station), [pages(store_path(station), "readings", "overflow")[-1][0]])
    set_aside(station)
    with open_bench(station) as bench:
        assert len(stored(bench.store)) == len(SENT) - 4


@pytest.mark.parametrize("seed", range(4))
def test_wherever_the_damage_is_no_result_is_made_from_less_than_before(station, intact, seed):
    """The oldest readings and their means are hit too, and no journal has them any more."""
    path, rng = store_path(station), random.Random(seed)
    tables = ("readings", "results", "%", "%", *["readings_by_time"] * (seed % 2))
    bad = [rng.choice(pages(path, table, "%")[1:] or pages(path, table))[0] for table in tables]
    bad += [pages(path, "readings")[-1][0], pages(path, "results")[0][0]]
    ruin(path, set(bad) - {number for number, _ in pages(path, "sqlite_schema", "%")}, seed)
    set_aside(station)
    with open_bench(station) as bench:
        bench.store.set_value("settings of means", "those of an earlier release")
        bench.store.set_value("settings of results of main", "those of an earlier release")
        bench.store.transact(bench.rolling.adopt_settings)
        bench.compute_all()
        assert results(bench.store).items() <= intact[1].items()
        assert len(SENT) * 0.7 < len(stored(bench.store)) < len(SENT)
        for one in BLOCKS:
            bench.ingest(one)
        bench.compute_all()
        assert stored(bench.store) == SENT
        assert results(bench.store).items() <= intact[1].items()


def test_a_ratified_period_keeps_its_results_while_its_readings_are_held_back(station, intact):
    with open_bench(station) as bench:
        entry = LogEntry.by("anna", Ratification(T0, T0 + 12 * HOUR), None, "", END)
        for site in station.sites:
            bench.store.transact(
                bench.rolling.ingester.add_entry, site, structs.replace(entry, id=site)
            )
    ruin(store_path(station), [pages(store_path(station), "readings")[2][0]])
    set_aside(station)
    with open_bench(station) as bench:
        for one in BLOCKS:
            bench.ingest(one)
        bench.compute_all()
        assert (len(stored(bench.store)) < len(SENT), results(bench.store)) == (True, intact[1])


def test_a_salvage_that_is_killed_again_and_again_ends_as_one_that_is_not(station, monkeypatch):
    path = store_path(station)
    page, rows = pages(path, "readings")[5]
    ruin(path, [page])
    set_aside(station)
    monkeypatch.setattr(salvage, "_BATCH_ROWS", 20)
    refusals = 0
    for step in itertools.count():
        if not killed_at(step // 3, lambda: Store(path), lambda sql: "COMMIT" in sql):
            break
        try:
            with open_store(station):
                pass
        except InputError as error:
            refusals += "let the processor finish" in str(error)
    with open_bench(station) as bench:
        assert (len(stored(bench.store)), refusals > 2) == (len(SENT) - 4 * rows, True)
        assert "readings are lost between" in bench.store.loss.text


async def test_a_running_station_gets_back_what_its_journal_has_and_influxdb_stays_as_it_was(
    tmp_path, mosquitto, own_influx
):
    analysis = {"interval": "1 h", "windows": ["12 h"]}
    station = make_station(tmp_path, broker=mosquitto, influx=own_influx, analysis=analysis)
    with open_bench(station) as bench:  # from a journal that is gone
        for one in BLOCKS[:36:2]:
            bench.ingest(one)
    async with running(station, "kerb") as kerb:
        for one in BLOCKS[36:72:2]:
            await kerb.append(one.series, [])
        await settled(station, kerb)
        before, leaves = everything_in(own_influx), pages(store_path(station), "readings")
        ruin(store_path(station), [leaves[0][0], leaves[-1][0]])
        async with running(station) as processor:
            await processor.store.run(processor.store.set_value, "settings of means", "earlier")
        async with running(station) as processor:
            await eventually(lambda: "are lost" in processor.store.loss.text, "the report")
        await journal(kerb, [12])
        await settled(station, kerb)
    with open_store(station) as store:
        kept = [one for one in SENT if one[0] == "kerb"][4 * leaves[0][1] : 4 * 36]
        assert stored(store) == [*kept, ("kerb", T0 + 12 * HOUR, 1.0)]
    assert everything_in(own_influx)[1:] == before[1:]
    assert query(own_influx, "SELECT count(nox) FROM reading")[0]["count"] == 4 * 36 + 1
