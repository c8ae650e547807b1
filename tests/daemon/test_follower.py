"""Following files: each row once, whatever happens to the files and to the acquirer."""

import asyncio
import gzip
import os
import random
import tomllib
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kerbwatch
from kerbwatch.daemon.acquirer import follower as follower_module
from kerbwatch.daemon.acquirer.follower import Follower
from kerbwatch.daemon.acquirer.journal import BlockContent, Journal
from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.amendments import Amendments
from kerbwatch.files.following import Reader
from kerbwatch.model.errors import InputError
from kerbwatch.simulation.rig import Rig
from tests.support.manual import examples
from tests.support.rolling import open_bench
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, load, make_station, write_station
from tests.support.times import HOUR, T0
from tests.support.waiting import until

HOURLY = {"interval": "1 h", "windows": ["24 h"]}
HEADING = "time,nox [ug/m3]\n"


def followed(site="roof", **keys):
    usual = {"path": "files", "interval": "1 h", "quantities": ["nox"]}
    return {"site": site, "model": "generic-file", **usual, **keys}


def rows(values, first=0):
    """Lines of hourly values. None leaves an hour out."""
    return "".join(
        f"{datetime.fromtimestamp((T0 + hour * HOUR) / 1000, UTC):%Y-%m-%d %H:%M},{value}\n"
        for hour, value in enumerate(values, first)
        if value is not None
    )


class Cabin:
    """A follower, its journal, and a store that gets the journal's blocks."""

    def __init__(self, folder, bench, journal, keys):
        self.files, self._folder, self._bench, self._journal = (
            folder / "files",
            folder,
            bench,
            journal,
        )
        self.files.mkdir()
        self.rows_sent, self._delivered, self._writes = 0, 0, 0
        self.restart(**keys)

    def restart(self, **keys):
        station = make_station(self._folder, {"net": followed(**keys)}, analysis=HOURLY)
        self.follower = Follower(station.instruments["net"], self._journal, SystemClock(), int)

    def write(self, name, text, mode="w"):
        with (self.files / name).open(mode + "b") as file:
            file.write(text.encode() if isinstance(text, str) else text)
        self._writes += 1
        os.utime(self.files / name, (self._writes, self._writes))

    def stored(self, name="nox"):
        """Let the follower look twice, and return each stored (hour, value), repeats included."""
        for _ in range(2):
            asyncio.run(self.follower.poll())
        for number, content in self._journal.transact(
            self._journal.blocks, self._delivered + 1, 10**9
        ):
            block = msgspec.json.decode(content, type=BlockContent)
            self._bench.ingest(
                Block(1, False, "roof", "j", number, 1, block.series, replaces=block.replaces)
            )
            self.rows_sent += sum(len(series.time_ms) for series in block.series)
            self._delivered = number
        store = self._bench.store
        found = store.transact(Amendments(store).reported, "roof", "net", 0, 2 * T0)
        return sorted(
            ((time_ms - T0) // HOUR, value)
            for series in found
            for time_ms, value in zip(series.time_ms, series.values.get(name, ()), strict=False)
            if value is not None
        )


async def read_here(request):
    """The reader without its process, which would take a second for each look."""
    for message in Reader(request).messages():
        yield message


@contextmanager
def open_cabin(**keys):
    with (
        TemporaryDirectory() as name,
        pytest.MonkeyPatch.context() as patch,
        open_bench(make_station(Path(name), analysis=HOURLY)) as bench,
        closing(Journal(Path(name, "journal.sqlite"))) as journal,
    ):
        journal.sql.execute("PRAGMA synchronous = OFF")
        patch.setattr(follower_module, "read_in_process", read_here)
        yield Cabin(Path(name), bench, journal, keys)


@pytest.fixture
def cabin():
    with open_cabin() as cabin:
        yield cabin


@settings(max_examples=6)
@given(st.randoms(use_true_random=True), st.sampled_from(["utf-8", "utf-16"]))
def test_pieces_rotations_and_restarts_lose_no_row_double_none_and_cut_none(random, encoding):
    values = [1000.25 + hour for hour in range(40)]
    cuts = sorted(random.sample(range(1, 40), 2))
    with open_cabin() as cabin:
        for number, (first, end) in enumerate(zip([0, *cuts], [*cuts, 40], strict=True)):
            data = (HEADING + rows(values[first:end], first)).replace("\n", "\r\n").encode(encoding)
            ends = sorted(random.sample(range(1, len(data)), 4))
            for start, stop in zip([0, *ends], [*ends, None], strict=True):
                cabin.write("now.csv", data[start:stop], "a")
                if random.random() < 0.3:
                    cabin.restart()
                stored = cabin.stored()
                assert stored == list(enumerate(values))[: len(stored)]
            if random.random() < 0.5:
                (cabin.files / "now.csv").rename(cabin.files / f"old-{number}.csv")
            else:
                (cabin.files / "now.csv").unlink()
        assert cabin.stored() == list(enumerate(values))
        assert cabin.rows_sent == 40


def test_rows_written_just_before_a_rotation_are_read_under_the_new_name(cabin):
    cabin.restart(path="files/now.csv")
    cabin.write("now.csv", HEADING + rows([1]))
    cabin.stored()
    cabin.write("now.csv", rows([2], 1), "a")
    (cabin.files / "now.csv").rename(cabin.files / "now.csv.1")
    cabin.write("now.csv", HEADING + rows([3], 2))
    assert (cabin.stored(), cabin.rows_sent) == ([(0, 1), (1, 2), (2, 3)], 3)
    cabin.write("now.csv.1", HEADING + rows([99], 7))  # another file, with the same inode
    assert cabin.stored() == [(0, 1), (1, 2), (2, 3)]


def test_a_rewritten_file_revises_and_withdraws_rows_and_sends_only_that_day(cabin):
    values = list(range(72))
    cabin.write("year.csv", HEADING + rows(values))
    cabin.stored()
    values[30], values[31] = 500, None
    cabin.write("year.csv", HEADING + rows(values))
    assert cabin.stored() == [(hour, v) for hour, v in enumerate(values) if v is not None]
    assert cabin.rows_sent == 72 + 23


def test_a_file_that_is_cut_short_or_emptied_withdraws_nothing(cabin):
    for text in (rows([1, 2, 3, 4]), rows([1, 2]), "", rows([3, 4], 2)):
        cabin.write("a.csv", HEADING + text)
        assert cabin.stored() == [(0, 1), (1, 2), (2, 3), (3, 4)]


def test_hourly_files_come_late_in_any_order_and_the_last_revision_holds(cabin):
    for name, hour, value in (("c", 2, 30), ("a", 0, 10), ("b", 1, 20), ("a-revised", 0, 11)):
        cabin.write(f"{name}.csv.gz", gzip.compress((HEADING + rows([value], hour)).encode()))
        cabin.stored()
    cabin.restart()
    assert cabin.stored() == [(0, 11), (1, 20), (2, 30)]
    assert cabin.follower.latest.time_ms == T0 + 2 * HOUR  # from which its silence counts


def test_a_file_for_each_quantity_keeps_the_others(cabin):
    cabin.restart(quantities=["nox", "nh3 [ppb]"])
    cabin.write("nox.csv", HEADING + rows([1, 2, 3]))
    cabin.stored()
    cabin.write("nh3.csv", "time,nh3 [ppb],co [ppm]\n" + rows(["10,1", "20,1"]))
    assert cabin.stored() == [(0, 1), (1, 2), (2, 3)] and cabin.stored("co") == []
    assert [v for _, v in cabin.stored("nh3")] == pytest.approx([7.08, 14.16], rel=1e-3)


def test_a_last_line_without_its_end_is_taken_only_from_a_file_at_rest(cabin, monkeypatch):
    cabin.write("download.csv", HEADING + rows([1, 2]).rstrip())
    cabin.write("logger.csv", HEADING + rows([3], 5))
    cabin.stored()
    cabin.write("logger.csv", rows([456], 6)[:-2], "a")  # its writer is known to end its lines
    assert cabin.stored() == [(0, 1), (5, 3)]
    monkeypatch.setattr(follower_module, "AT_REST_S", 0)
    assert cabin.stored() == [(0, 1), (1, 2), (5, 3)]


def test_a_corrected_time_zone_moves_the_rows(cabin):
    cabin.write("a.csv", HEADING + rows([1, 2, 3], 23))
    cabin.stored()
    cabin.restart(timezone="UTC+2")
    assert cabin.stored() == [(21, 1), (22, 2), (23, 3)]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("time,nox\n" + rows([1]), 'give the key unit = "nox=ug/m3"'),
        ("time,co [ppm]\n" + rows([1]), 'none of the instrument\'s quantities, but "co"'),
        (HEADING + "2199-01-01 00:00,1\n", "is in the future"),
        (HEADING + rows([1, None] * 20), "its rows come every 2h"),
        ("\0\1\2\n", "neither a table"),
    ],
)
def test_a_bad_file_is_reported_and_holds_up_no_other(cabin, monkeypatch, text, reason):
    cabin.write("good.csv", HEADING + rows([7], 50))
    cabin.write("bad.csv", text)
    assert cabin.stored() == [(50, 7)] and cabin.follower.other_faults == []
    monkeypatch.setattr(follower_module, "AT_REST_S", -1e6)
    cabin.stored()
    (fault,) = cabin.follower.other_faults
    assert fault.subject.endswith("bad.csv") and reason in fault.text


def test_each_file_is_described_once_and_an_idle_key_only_gets_a_warning(cabin, caplog):
    caplog.set_level("INFO", "kerbwatch")
    cabin.restart(sheet="Data")
    for hour, text in enumerate((HEADING, "", "")):
        cabin.write("a.csv", text + rows([hour], hour), "a")
        cabin.stored()
    for hour in (3, 4, 5):
        cabin.write(f"b{hour}.csv", HEADING + rows([hour], hour))
    assert cabin.stored() == [(hour, hour) for hour in range(6)]
    reading, columns, warning, others = (r for r in caplog.records if ".csv" in r.getMessage())
    assert "a.csv: read as a table: 1 row of 1h; times are UTC" in reading.getMessage()
    assert "a.csv: columns used: nox; no row dropped" in columns.getMessage()
    assert warning.levelname == "WARNING" and "the key sheet has no effect" in warning.getMessage()
    assert others.getMessage().endswith("and 2 more: read in the same way as a.csv")


def test_the_keys_that_refusals_name_bring_the_rows_in(cabin, monkeypatch):
    monkeypatch.setattr(follower_module, "AT_REST_S", -1e6)
    sites = rows(["Kerb,1"]) + rows(["Roof,2"])
    cabin.write("a.csv", "time,site,nox [ug/m3]\n" + sites)
    assert cabin.stored() == [] and "the key select" in cabin.follower.other_faults[0].text
    cabin.restart(select="Roof")
    assert cabin.stored() == [(0, 2)]
    ahead = datetime.fromtimestamp(SystemClock().now_ms() / 1000 + 7200, UTC)
    cabin.write("b.csv", f"time,site,nox [ug/m3]\n{ahead:%Y-%m-%d %H:%M},Roof,7\n")
    assert len(cabin.stored()) == 1 and "the key timezone" in cabin.follower.other_faults[0].text
    cabin.restart(select="Roof", timezone="UTC+3")
    assert [value for _, value in cabin.stored()] == [2, 7]


def test_a_folder_that_goes_away_is_a_fault_and_sends_nothing_again(cabin):
    cabin.restart(path="files/*.CSV")
    cabin.write("a.csv", HEADING + rows([1]))
    cabin.write("notes.txt", "not a table")
    cabin.stored()
    away = cabin.files.rename(cabin.files.with_name("away"))
    assert cabin.stored() == [(0, 1)] and "check the path" in cabin.follower.fault.text
    away.rename(cabin.files)
    assert (cabin.stored(), cabin.rows_sent, cabin.follower.fault.text) == ([(0, 1)], 1, "")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quantities": ["nxo"]}, '"nxo" is no quantity'),
        ({"quantities": None}, "quantities"),
        ({"path": "*/a.csv"}, "only the name of the file"),
        ({"row_interval": "1h"}, "the instrument's interval"),
        ({"stuck_after": "1 h"}, "stuck_after"),
        ({"timezone": "CET"}, "no time zone"),
    ],
)
def test_mistakes_in_the_station_file(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        make_station(tmp_path, {"net": followed(**keys)}, analysis=HOURLY)


def test_the_manuals_examples_are_valid(tmp_path):
    tables = {}
    for text in examples("how-to/connect-instruments.md", "toml"):
        tables |= tomllib.loads(text)["instruments"]
    station = make_station(tmp_path, tables, analysis=HOURLY)
    assert station.instruments["kerb-smps"].quantities == ("pn_sizer",)
    assert station.declared["nh3"].unit == "ug/m3"
    generic = [set(station.instruments[name].quantities) for name in ("dust", "co", "counter")]
    assert generic == [{"pm10", "pm25"}, {"co", "temperature"}, {"ldv", "hdv"}]


def test_the_probe_shows_the_newest_row_and_fails_if_that_is_old(cli, tmp_path):
    yesterday = (SystemClock().now_ms() - T0) // HOUR - 24
    (tmp_path / "files").write_text(HEADING + rows([1, 2], yesterday))
    keys = {"old": followed(), "late": followed("kerb", silent_after="2 d")}
    code, out, _ = cli("check", write_station(tmp_path, keys, analysis=HOURLY), "--probe")
    assert code == 1 and "FAILED old" in out and "ago; check its writer" in out
    assert "ok     late" in out and "nox 2 ug/m3" in out and "times are UTC (assumed" in out


def test_a_simulated_station_writes_its_own_files_and_leaves_the_real_ones(tmp_path):
    keys = {"smps": followed("kerb", quantities=["sizes", "pn"])}
    with Rig(make_station(tmp_path, keys, analysis=HOURLY), ["kerb"], SystemClock()) as rig:
        for hour in range(2):
            rig.file_writers[0].append(T0 + hour * HOUR)
        path = rig.station.instruments["smps"].settings.path
        table = kerbwatch.read(path)
    assert tmp_path not in path.parents
    above_10_nm = table.filter(like="dndlogdp").sum(axis=1) / 16
    assert (above_10_nm / table["pn [1/cm3]"]).between(0.7, 1).all()


def test_a_real_export_in_random_pieces_with_kills_reaches_influxdb_as_read_gives_it(
    reference, tmp_path, mosquitto, influxd
):
    lines = (reference / "data/smps-boston/boston_wintertime.txt").read_bytes().splitlines(True)
    data, whole = b"".join(lines[: 16 + 60]), tmp_path / "whole.txt"
    whole.write_bytes(data)
    expected = kerbwatch.read(whole, timezone="UTC-5").filter(like="dndlogdp")
    influx, growing = influxd.empty(days=36_500), tmp_path / "aim" / "run.txt"
    growing.parent.mkdir()
    keys = followed("kerb", path="aim", interval="150 s", quantities=["sizes"], timezone="UTC-5")
    path = write_station(tmp_path, {"smps": keys}, mosquitto, influx)
    own = f"station = '{load(path).name}' AND instrument = 'smps'"

    def scans():
        points = query(influx, f"SELECT value, diameter FROM spectrum WHERE {own}")
        return sorted((one["time"], float(one["diameter"]), one["value"]) for one in points)

    def append(count):
        for _ in range(count):
            with growing.open("ab") as file:
                file.write(pieces.pop(0))

    ends = sorted(random.Random(18).sample(range(3000, len(data)), 11))
    pieces = [data[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]
    with KerbwatchProcess(tmp_path / "processor", "run", path, "--only", "process"):
        for life, (before, meanwhile) in enumerate(((3, 2), (2, 2), (3, 0))):
            count = len(scans())
            append(before)
            with KerbwatchProcess(tmp_path / "cabin", "run", path, "--only", "acquire"):
                until(lambda count=count: len(scans()) > count, "more scans")
                append(meanwhile)
                if life == 2:
                    until(lambda: len(scans()) == expected.size, "all the scans")
        found = scans()
    assert [value for *_, value in found] == expected.to_numpy().ravel().tolist()
    assert sorted({time for time, *_ in found}) == list(expected.index.as_unit("ms").asi8)
