"""An InfluxDB that stalls, and one that is restored from an older copy of its data folder."""

import threading
from contextlib import closing

import pytest

from kerbwatch.daemon.influx import client, feed
from kerbwatch.daemon.influx.checkpoints import Checkpoints
from kerbwatch.daemon.influx.client import InfluxHttp, Unavailable, is_transient
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.model.amendments import PeriodFlag, Replacement
from kerbwatch.model.faults import Backoff
from kerbwatch.model.readings import Series
from tests.support.feeds import Bench
from tests.support.roles import delivered, journal, running
from tests.support.servers import chosen_influxd, query
from tests.support.stations import make_station
from tests.support.times import HOUR, T0
from tests.support.waiting import eventually, until


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(client, "_TIMEOUT_MS", 200)
    monkeypatch.setattr(feed, "Backoff", lambda **_: Backoff(0.01, 0.01))


@pytest.mark.parametrize("stall", ["silent", "trickle", "open", "closed"])
def test_an_answer_that_never_ends_is_given_up_and_its_socket_closed(front, impatient, stall):
    front.stall = stall
    with closing(InfluxHttp(front.settings)) as http:
        with pytest.raises(Unavailable, match=r"no answer in full|broke off") as failure:
            http.query("DELETE FROM m")
        assert is_transient(failure.value)  # or the deletion would not be tried again
        until(lambda: front.stalls and not front.open_stalls, "the client to hang up")


async def test_while_influxdb_stalls_receipts_go_on_and_nothing_is_lost_or_piles_up(
    tmp_path, mosquitto, front, impatient
):
    station = make_station(tmp_path, broker=mosquitto, influx=front.settings)

    def requests_in_progress():
        return sum(one.name.endswith("(run)") for one in set(threading.enumerate()) - threads)

    async with running(station, "kerb") as kerb, running(station) as processor:
        await journal(kerb, [0])
        await delivered(kerb)
        await eventually(processor.is_current, "the first reading")
        threads = set(threading.enumerate())
        for hour, front.stall in enumerate(("trickle", "silent", "open"), 1):
            enough = front.stalls + 2
            await journal(kerb, [hour])
            await delivered(kerb)
            await eventually(lambda enough=enough: front.stalls >= enough, "more tries")
            problems = [problem.text for problem in processor.statuses()[0].problems]
            assert any("no answer in full" in text and "waits" in text for text in problems)
            assert requests_in_progress() <= 2  # the feed's, and the statuses'
        front.stall = None
        await eventually(lambda: not processor.feed.fault.text, "the recovery")
        await eventually(processor.is_current, "the backlog")
        await eventually(lambda: not front.open_stalls, "the stalled sockets to close")
    hours = [(row["time"] - T0) / HOUR for row in query(front.settings, "SELECT nox FROM reading")]
    assert hours == [0, 1, 2, 3]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with chosen_influxd(tmp_path_factory.mktemp("restored")) as server:
        yield server


def everything_in(influx):
    kinds = ("reading", "mean", "increment", "factor", "exclusion")
    return [query(influx, f"SELECT * FROM {kind}") for kind in kinds]


def amend(ingester):
    """Unflag hour 1, flag hour 3, and reprocess hours 5 and 6 into one reading without pm10."""
    ingester.editor.add_flag("kerb", PeriodFlag(T0 + HOUR, T0 + 2 * HOUR, remove=True))
    ingester.editor.add_flag("kerb", PeriodFlag(T0 + 3 * HOUR, T0 + 4 * HOUR, reason="a lorry"))
    series = Series("it", HOUR, [T0 + 5 * HOUR], {"nox": [50.0]}, [()])
    period = Replacement(T0 + 5 * HOUR, T0 + 7 * HOUR, "it")
    ingester.ingest([Block(1, False, "kerb", "again", 1, 1, [series], replaces=period)])


def assert_is_amended(influx):
    rows = query(influx, "SELECT nox, pm10, valid FROM reading WHERE site = 'kerb'")
    expected = [(110, 25, True)] * 12
    expected[3], expected[5], expected[6] = (110, 25, False), (50, None, True), (None, None, False)
    assert [(row["nox"], row["pm10"], row["valid"]) for row in rows] == expected
    means = query(influx, "SELECT value FROM mean WHERE site = 'kerb' AND quantity = 'pm10'")
    assert [(row["time"] - T0) / HOUR for row in means] == [0, 1, 2, 4, 7, 8, 9, 10, 11]


@pytest.mark.parametrize("is_running", [False, True])
async def test_an_influxdb_that_is_restored_gets_what_has_changed_since_its_copy(
    tmp_path, mosquitto, server, monkeypatch, is_running
):
    """A processor that is not running has stopped before any checkpoint later than the copy."""
    influx, copy = server.empty(), tmp_path / "copy"
    analysis = {"interval": "1 h", "windows": ["12 h"]}
    station = make_station(tmp_path, broker=mosquitto, influx=influx, analysis=analysis)
    monkeypatch.setattr(feed, "_CHECKPOINT_S", 0.1 if is_running else 3600)
    monkeypatch.setattr(feed, "Backoff", lambda **_: Backoff(0.05, 0.05))
    with closing(Bench(station.data_dir, influx, station=station)) as bench:
        bench.half_a_day()
        flag = PeriodFlag(T0 + HOUR, T0 + 2 * HOUR, reason="a mistake")
        bench.store.transact(bench.rolling.ingester.editor.add_flag, "kerb", flag)
        bench.compute_all(T0 + 12 * HOUR + 60_000)
        await bench.feed()

    async def current():
        await eventually(lambda: processor.feed.checkpoints.may_write, "a checkpoint")
        await eventually(processor.is_current, "the results")

    async def refilled():
        await eventually(lambda: "refilled" in processor.feed.checkpoints.loss.text, "the warning")
        await current()

    async with running(station) as processor:
        await current()
        server.copy_data_to(copy)
        await processor.store.run(amend, processor.rolling.ingester)
        processor.feed.changed.set()
        await current()
        before = everything_in(influx)
        assert not processor.feed.checkpoints.loss.text
        if is_running:
            server.restore_data_from(copy)
            await refilled()
    if not is_running:
        server.restore_data_from(copy)
        assert everything_in(influx) != before
        async with running(station) as processor:
            await refilled()
    assert_is_amended(influx)
    assert everything_in(influx) == before


async def test_a_restore_just_before_a_checkpoint_is_written_is_not_hidden_by_it(
    tmp_path, server, monkeypatch
):
    influx, copy, write = server.empty(), tmp_path / "copy", Checkpoints._write

    async def restore_and_write(checkpoints, point):
        monkeypatch.undo()
        server.restore_data_from(copy)
        return await write(checkpoints, point)

    with closing(Bench(tmp_path, influx)) as bench:
        bench.half_a_day()
        await bench.feed()
        server.copy_data_to(copy)
        bench.store.transact(amend, bench.rolling.ingester)
        bench.compute_all(T0 + 12 * HOUR + 60_000)
        await bench.feed()
        before = everything_in(influx)
        monkeypatch.setattr(Checkpoints, "_write", restore_and_write)
        await bench.feed()
    assert everything_in(influx) == before


async def test_a_lost_store_gets_its_flags_back_once_influxdb_can_be_read(tmp_path, front):
    with closing(Bench(tmp_path, front.settings)) as lost:
        flag = PeriodFlag(T0, T0 + HOUR, reason="a lorry")
        lost.store.transact(lost.rolling.ingester.editor.add_flag, "kerb", flag)
        await lost.feed()
    (tmp_path / "store.sqlite").unlink()
    with closing(Bench(tmp_path, front.settings, T0 + 20 * HOUR, lost.station)) as bench:
        for front.may_read, expected in ((False, "cannot be read"), (True, "1 flagged periods")):
            await bench.feed()
            assert [expected in text for text in bench.faults] == [True]
        await bench.feed()
        assert bench.faults == []
