"""Simulators, drivers, Mosquitto, the processor and InfluxDB, all real and all at once."""

import json
import signal
import sqlite3
import zlib
from contextlib import closing
from dataclasses import replace

import pytest

from kerbwatch.cli.fast_forward import catch_up, fast_forward
from kerbwatch.config.ports import SerialPort, VisaPort
from kerbwatch.config.station import Influx
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Street
from tests.support.servers import Influxd, Mosquitto, query
from tests.support.stations import KerbwatchProcess, instrument, load, make_station, write_station
from tests.support.times import DAY, MINUTE
from tests.support.waiting import until

START = 1_709_510_400_000  # Monday, 4 March 2024


async def test_the_number_factor_in_influxdb_is_within_5_percent_of_the_truth(
    tmp_path, mosquitto, influx
):
    times = range(START, START + 3 * DAY, MINUTE)
    truth = Street(1, "Europe/Copenhagen").fleet_factors(times.start / 1000, times.stop / 1000)
    each_minute = {"interval": "1 min"}
    instruments = {
        "kerb-nox": instrument("kerb", "teledyne-200", **each_minute),
        # A cold inlet at one site and a warm one at the other: 7 % and 3 % unless allowed for.
        "kerb-cpc": instrument(
            "kerb", "tsi-3775", "ASRL/dev/absent::INSTR", sample_temperature="0 degC", **each_minute
        ),
        "kerb-co": instrument("kerb", "thermo-48i", **each_minute),
        "roof-nox": instrument("roof", "teledyne-t200", **each_minute),
        "roof-cpc": instrument("roof", "tsi-3776", sample_temperature="30 degC", **each_minute),
        "roof-wind": instrument("roof", "gill-windsonic", north_offset="40 deg", **each_minute),
    }
    street = {"ef_nox": f"{truth['nox']} g/km", "wind_sector": "105:285"}
    station = make_station(tmp_path, instruments, mosquitto, influx, street)
    station = replace(station, analysis=replace(station.analysis, first_window_ms=times.stop))
    clock, sites = SteppedClock(START - MINUTE), ["kerb", "roof"]

    async def campaign():
        await fast_forward(service, rig, clock, times.stop)
        await catch_up(service, clock, times.stop)

    with Rig(station, sites, clock, 1) as rig, Service(rig.station, clock, sites, True) as service:
        ports = [type(one.port) for one in rig.station.instruments.values()]
        assert (ports.count(VisaPort), ports.count(SerialPort)) == (1, 5)
        service.processor.publisher.is_wanted = False  # nobody here subscribes to the results
        await run_until_first_ends(service.run(), rig.run(), campaign())

    def select(fields, kind, where):
        own = f"station = '{station.name}' AND {where}"
        return query(influx, f'SELECT {fields} FROM "simulated_{kind}" WHERE {own}')

    week = f"quantity = 'pn' AND \"window\" = '7d' AND time = {times.stop}ms"
    (factor,) = select("*", "factor", week)
    print(f"factor {factor['value']:.4g}, truth {truth['pn']:.4g}")
    assert factor["value"] == pytest.approx(truth["pn"], rel=0.05)
    assert factor["low"] < factor["value"] < factor["high"]

    sector = [row["in_sector"] for row in select("in_sector", "increment", "quantity = 'pn'")]
    assert (len(sector), factor["n"]) == (144, sum(sector))
    assert 0 < sum(sector) < 144
    for name in instruments:
        own = f"instrument = '{name}'"
        assert select("count(valid)", "reading", own)[0]["count"] == len(times), name
    for interval, count in (("1min", len(times)), ("30min", 144)):
        own = f"instrument = 'kerb-cpc' AND \"interval\" = '{interval}'"
        assert select("count(value)", "mean", own)[0]["count"] == count
    assert query(influx, f"SELECT * FROM reading, factor WHERE station = '{station.name}'") == []


def journalled(station):
    """Every reading in the journal, by instrument and time, read without the product's help."""
    path = station.data_dir / "journal-kerb.sqlite"
    try:
        with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as journal:
            blocks = journal.execute("SELECT content FROM blocks").fetchall()
    except sqlite3.OperationalError:  # it is not there yet
        return {}
    return {
        (series["instrument"], time_ms): {
            n: c[row] for n, c in series["values"].items() if c[row] is not None
        }
        for (block,) in blocks
        for series in json.loads(zlib.decompress(block)).get("series", [])
        for row, time_ms in enumerate(series["time_ms"])
    }


def test_stopping_the_broker_influxdb_or_the_processor_loses_no_reading(tmp_path):
    instruments = {
        "cpc": instrument("kerb", "tsi-3775", interval="100 ms"),
        "wind": instrument("kerb", "gill-windmaster", interval="50 ms"),
    }
    with Mosquitto(tmp_path) as mosquitto, Influxd(tmp_path) as influxd:
        influx = Influx(influxd.url, "kerbwatch")
        path = write_station(tmp_path, instruments, mosquitto.address, influx)
        station = replace(load(path), simulated=True)

        def in_influx():
            rows = query(influx, "SELECT * FROM simulated_reading")
            others = ("time", "station", "site", "instrument", "flags", "valid")
            return {
                (row["instrument"], row["time"]): {
                    name: value
                    for name, value in row.items()
                    if name not in others and value is not None
                }
                for row in rows
            }

        def more_readings(count):
            wanted = len(journalled(station)) + count
            until(lambda: len(journalled(station)) >= wanted, "the acquirer to go on")

        def catch_up_with_the_journal():
            due = journalled(station).keys()
            until(lambda: due <= in_influx().keys(), "InfluxDB to catch up")

        role = ("run", path, "--simulate", "--only")
        with (
            KerbwatchProcess(tmp_path / "acquirer.log", *role, "acquire") as acquirer,
            KerbwatchProcess(tmp_path / "processor.log", *role, "process") as processor,
        ):
            more_readings(30)
            outages = [
                (mosquitto.kill, mosquitto.start),
                (influxd.kill, influxd.start),
                (lambda: processor.stop(signal.SIGKILL), processor.start),
                (processor.stop, processor.start),
            ]
            for stop, start in outages:
                catch_up_with_the_journal()
                stop()
                more_readings(120)
                start()
            # Then all three at once, coming back in the wrong order, and the acquirer restarted.
            for stop, _ in outages[:3]:
                stop()
            more_readings(60)
            assert acquirer.stop() == 0
            acquirer.start()
            for _, start in reversed(outages[:3]):
                start()
                more_readings(30)
            expected = journalled(station)
            catch_up_with_the_journal()
            stored = in_influx()

    print(f"{len(expected)} readings")
    assert {key: stored[key] for key in expected} == expected
    assert "Traceback" not in acquirer.output + processor.output
    assert "trying again" in acquirer.output
    assert "the data waits in the store" in processor.output
