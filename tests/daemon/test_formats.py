"""Journals and stores of other format versions."""

import sqlite3
import zlib
from contextlib import closing

import msgspec
import pytest

from kerbwatch.daemon.acquirer import journal as journal_module
from kerbwatch.daemon.acquirer.journal import Journal
from kerbwatch.daemon.database import Database
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.store import store
from kerbwatch.daemon.store.store import Store, store_path
from kerbwatch.model.errors import InputError
from kerbwatch.model.readings import Series
from tests.support.roles import CLOCK
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import make_station
from tests.support.times import HOUR, T0


@pytest.mark.parametrize("older", range(1, len(store.MIGRATIONS)))
def test_a_store_of_each_earlier_format_opens_whole(tmp_path, older):
    reading = Series("it", HOUR, [T0], {"nox": [1.0]}, [()])
    blob = zlib.compress(msgspec.msgpack.encode(reading))
    with closing(Database(tmp_path / "store.sqlite", store.MIGRATIONS[:older])) as old:
        query = "INSERT INTO readings (site, to_ms, series) VALUES ('kerb', 1, ?)"
        old.transact(old.sql.execute, query, (blob,))
    with closing(Store(tmp_path / "store.sqlite")) as new:
        assert list(new.readings_after(0)) == [(1, "kerb", 0, reading)]
        assert new.prune_before_ms(T0, HOUR) == 0


@pytest.mark.parametrize("older", range(1, len(journal_module.MIGRATIONS)))
def test_a_journal_of_each_earlier_format_opens_whole(tmp_path, older):
    with closing(Database(tmp_path / "journal.sqlite", journal_module.MIGRATIONS[:older])) as old:
        old.transact(old.set_value, "id", "abc")
        old.transact(
            old.sql.execute, "INSERT INTO blocks VALUES (7, 0, ?)", (zlib.compress(b"{}"),)
        )
    with closing(Journal(tmp_path / "journal.sqlite")) as new:
        assert (new.id, new.blocks(1, 9), new.prune_before_ms(T0, HOUR)) == ("abc", [(7, b"{}")], 0)


def test_a_migration_that_fails_leaves_the_file_as_it_was(tmp_path):
    path, first = tmp_path / "file.sqlite", "CREATE TABLE a (x);"
    Database(path, [first]).close()
    with pytest.raises(InputError, match="no such table: b"):
        Database(path, [first, "DROP TABLE a; DROP TABLE b;"])
    with closing(Database(path, [first])) as again:
        assert again.sql.execute("SELECT * FROM a").fetchall() == []


def test_a_newer_store_is_refused_and_not_taken_for_corrupt(tmp_path, mosquitto):
    station = make_station(tmp_path, broker=mosquitto)
    Database(store_path(station), [*store.MIGRATIONS, "CREATE TABLE later (x);"]).close()
    with pytest.raises(InputError, match="from a newer kerbwatch"):
        Service(station, CLOCK, [], True)
    assert not list(station.data_dir.glob("*corrupt*"))


def test_a_store_of_the_first_format_is_brought_up_to_date(tmp_path):
    station = make_station(tmp_path, analysis=HOURLY)
    with closing(Database(store_path(station), store.MIGRATIONS[:1])) as old:
        old.transact(old.set_value, "kept", 7)
    with open_bench(station) as bench:
        bench.add_a_day()
        assert (bench.store.get_value("kept", 0), len(bench.increments("nox"))) == (7, 24)


def test_a_newer_journal_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as newer:
        newer.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="format 99, from a newer kerbwatch"):
        Journal(tmp_path / "journal.sqlite")
