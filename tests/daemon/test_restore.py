"""The data after a restore, through a real Mosquitto and InfluxDB."""

import asyncio
import json
import shutil
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace

import msgspec
import pytest

from kerbwatch.daemon.acquirer.acquirer import Acquirer
from kerbwatch.daemon.acquirer.journal import Journal, journal_path
from kerbwatch.daemon.backup.archive import open_backup
from kerbwatch.daemon.backup.creation import make_backup
from kerbwatch.daemon.backup.restoration import restore_backup
from kerbwatch.daemon.store.encoding import decode_series
from kerbwatch.daemon.store.store import store_path
from kerbwatch.drivers.runtime.quality import Memory
from kerbwatch.model.readings import Series
from kerbwatch.simulation.clock import SteppedClock
from tests.support.journals import journalled_blocks
from tests.support.roles import CLOCK, delivered, journal, running, stored_hours
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, instrument, load, write_station
from tests.support.times import HOUR, MINUTE, T0
from tests.support.waiting import eventually, until

ANALYSIS = {"interval": "1 h", "windows": ["12 h"]}


def back_up(path, clock=CLOCK):
    return make_backup(path, load(path), path.with_name("backup.zip"), None, clock)


def restore(path, clock=CLOCK):
    with open_backup(path.with_name("backup.zip")) as backup:
        restore_backup(backup, path, load, clock)


@pytest.fixture
def cabin(tmp_path, mosquitto):
    """A cabin's station file, and the same station as another computer has it."""
    path = write_station(tmp_path, broker=mosquitto, analysis=ANALYSIS)
    return path, load(path), replace(load(path), state_dir=tmp_path / "server")


async def test_a_cabin_restored_without_a_link_loses_no_reading_and_repeats_none(cabin):
    """By the time that the link is back, it has used more block numbers than the lost journal."""
    path, station, server = cabin
    async with running(server) as processor, running(station, "kerb") as kerb:
        await journal(kerb, [0, 1])
        back_up(path)
        await journal(kerb, [2, 3])
        await delivered(kerb)
    shutil.rmtree(station.state_dir)
    restore(path)
    async with running(station, "kerb") as kerb:
        await journal(kerb, range(4, 8))
    async with running(server) as processor, running(station, "kerb") as kerb:
        await delivered(kerb)
        assert await stored_hours(processor) == list(range(8))

    # A second restore, and then a lost store: all three parts of the journal are sent again.
    back_up(path)
    shutil.rmtree(station.state_dir)
    restore(path)
    async with running(server) as processor, running(station, "kerb") as kerb:
        await journal(kerb, [8])
        await delivered(kerb)
    store_path(server).unlink()
    async with running(server) as processor, running(station, "kerb") as kerb:
        await journal(kerb, [9])
        await delivered(kerb)
        assert await stored_hours(processor) == [0, 1, *range(4, 10)]
        assert not processor.rolling.ingester.gaps.fault.text


async def test_what_a_new_computer_recorded_before_the_restore_is_delivered(cabin):
    path, station, server = cabin
    async with running(station, "kerb") as kerb:
        await journal(kerb, [0, 1])
    back_up(path)
    shutil.rmtree(station.state_dir)
    later = SteppedClock(CLOCK.now_ms() + HOUR)
    async with running(station, "kerb", later) as kerb:
        await journal(kerb, [2])
    restore(path, later)
    async with running(server) as processor, running(station, "kerb", later) as kerb:
        await delivered(kerb)
        assert await stored_hours(processor) == [0, 1, 2]


def test_a_check_and_a_wrong_clock_at_the_backup_are_forgotten(tmp_path, mosquitto, caplog):
    check = {"at": "02:00", "zero": "6 min", "span": "6 min", "span_gas": {"nox": "400 ppb"}}
    nox = instrument("kerb", "teledyne-200", check=check)
    path = write_station(tmp_path, {"nox": nox}, mosquitto)
    station = load(path)
    memory = Memory(valve="span", moved_at=nox["port"], checked_ms=T0)
    with closing(Journal(journal_path(station, "kerb"))) as old:
        old.transact(old.set_value, "memory of nox", msgspec.json.encode(memory).decode())
        clock = {"doubt": "it was wrong", "marked_ms": T0, "newest_ms": T0}
        old.transact(old.set_value, "clock", json.dumps(clock))
    back_up(path)
    shutil.rmtree(station.state_dir)
    restore(path)
    assert '"nox" was on check gas' in caplog.text
    with closing(Acquirer(station, "kerb", mosquitto, CLOCK)) as kerb:
        assert kerb.sessions[0].memory == Memory()
        assert kerb._other_entries == []  # neither a failed check nor a flagged period


@pytest.mark.parametrize("is_restored", [False, True])
async def test_a_restored_processor_is_not_said_to_have_stopped_at_its_backup(cabin, is_restored):
    path, station, _ = cabin
    async with running(station) as processor:
        await processor.check_and_save()
    later = SteppedClock(CLOCK.now_ms() + 5 * HOUR)
    if is_restored:
        back_up(path)
        restore(path, later)
    async with running(station, clock=later) as processor:
        (stop,) = processor.history.recently_ended(later.now_ms())
    assert (stop.since_ms, stop.until_ms) == (CLOCK.now_ms(), later.now_ms())
    assert ("between its backup and the restore" in stop.text) == is_restored


@pytest.mark.parametrize("lost", ["every journal", "what the cabins have pruned"])
async def test_results_in_influxdb_outlast_readings_that_are_lost(
    tmp_path, mosquitto, own_influx, lost
):
    """The backup is made at 5:50 and the computer is lost at 12:00. It is restored at 14:00."""
    counters = {f"{site}-cpc": instrument(site, "tsi-3775") for site in ("kerb", "roof")}
    keys = {"name": "lost", "keep_journal": "2 h" if "pruned" in lost else "30 d"}
    analysis = ANALYSIS | {"min_intervals": 5}
    path = write_station(tmp_path, counters, mosquitto, own_influx, station=keys, analysis=analysis)
    station = load(path)
    cabins = replace(station, instruments={})
    if "pruned" in lost:
        cabins = replace(cabins, state_dir=tmp_path / "cabins")

    async def measure(from_minute, to_minute):
        clock = SteppedClock(T0 + to_minute * MINUTE + 10_000)
        minutes = range(from_minute, to_minute, 10)
        async with running(station, clock=clock) as processor:
            for site, scale in (("kerb", 10.0), ("roof", 1.0)) if minutes else ():
                values = {"nox": [scale * (9 + m) for m in minutes]}
                values["pm10"] = [scale * (9 + m) ** 0.5 for m in minutes]
                times = [T0 + minute * MINUTE for minute in minutes]
                async with running(cabins, site, clock) as one:
                    await one.append(
                        [Series("it", 10 * MINUTE, times, values, [()] * len(times))], []
                    )
                    await delivered(one)
            await eventually(processor.is_current, "the results")
        return clock

    def results():
        period = f"WHERE time < {T0 + 12 * HOUR}ms"
        return [query(own_influx, f"SELECT * FROM {name} {period}") for name in ("mean", "factor")]

    back_up(path, await measure(0, 350))
    await measure(350, 720)
    before = results()
    assert len(before[0]) == 2 * 2 * 12 and any(row.get("n") == 11 for row in before[1])
    shutil.rmtree(station.state_dir)
    await asyncio.to_thread(restore, path, SteppedClock(T0 + 14 * HOUR))
    await measure(840, 840)
    assert results() == before


def times_in_journal(path):
    series = [one for block in journalled_blocks(path) for one in block.get("series", [])]
    return {time_ms for one in series for time_ms in one["time_ms"]}


def times_in_store(path):
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as sql:
        blobs = [row[0] for row in sql.execute("SELECT series FROM readings")]
    return sorted(ms for blob in blobs for ms in decode_series(blob).time_ms)


def test_both_computers_are_lost_in_turn_and_every_reading_is_counted(
    cli, tmp_path, mosquitto, influxd, own_influx
):
    """Real processes are backed up while they run, and later killed. The server loses InfluxDB."""
    server, cabin = (tmp_path / name / "station.toml" for name in ("server", "cabin"))
    server.parent.mkdir()
    counter = {"cpc": instrument("kerb", "tsi-3775", interval="1 s")}
    write_station(server.parent, counter, mosquitto, own_influx, page={"serve": False})
    shutil.copytree(server.parent, cabin.parent)
    store = store_path(replace(load(server), simulated=True))
    kerb = journal_path(replace(load(cabin), simulated=True), "kerb")

    def in_influx():
        return {row["time"] for row in query(own_influx, "SELECT pn FROM simulated_reading")}

    def run_on():
        newest_ms = max(in_influx(), default=0)
        until(lambda: max(in_influx(), default=0) > newest_ms + 1000, "more readings")

    def backup(path, option):
        code, _, err = cli("backup", path, "--simulate", option, f"{path.parent}.zip")
        assert code == 0, err

    def lose(path, process):
        process.stop(signal.SIGKILL)
        shutil.rmtree(path.parent)

    def role(path, only):
        log = tmp_path / f"{only}.log"
        return KerbwatchProcess(log, "run", path, "--simulate", "--only", only)

    with role(server, "process") as processor, role(cabin, "acquire") as acquirer:
        run_on()
        backup(server, "--output")
        backup(cabin, "--output")
        run_on()

        lose(server, processor)
        influxd.wipe(own_influx)
        backup(server, "--restore")
        processor.start()
        measured = times_in_journal(kerb)
        until(lambda: in_influx() >= measured, "the refill")

        lose(cabin, acquirer)
        backup(cabin, "--restore")
        in_backup = times_in_journal(kerb)
        acquirer.start()
        until(lambda: times_in_journal(kerb) - in_backup, "a new reading")
        measured |= times_in_journal(kerb)
        until(lambda: in_influx() >= measured, "the new readings")
        assert (acquirer.stop(), processor.stop()) == (0, 0)
    stored = times_in_store(store)
    assert len(stored) == len(set(stored)) >= len(in_backup) + 2
    assert set(stored) >= measured
