"""Pollutants that are not built in, from an instrument or a file to InfluxDB."""

import asyncio
from types import SimpleNamespace

import pytest

from kerbwatch.daemon.acquirer.journal import journal_path, read_journal
from kerbwatch.daemon.acquirer.reprocessing import Reprocessing
from kerbwatch.model.amendments import Period
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.readings import IMPORTED, Series
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.wires import PtyWire
from tests.support.roles import delivered, running
from tests.support.rolling import HOURLY, open_bench
from tests.support.servers import query
from tests.support.stations import instrument, kerbwatch, make_station, write_station
from tests.support.times import DAY, HOUR, T0
from tests.support.waiting import eventually

# One mole of air fills 24.055 litres at 20 °C and 1013.25 hPa.
NH3_UG_PER_PPB = 17.031 / 24.055


async def means_in_influxdb(station, processor):
    """Wait for the processor, and return the value and unit of each quantity's hourly mean."""
    await eventually(processor.is_current, "the results")
    where = f"station = '{station.name}' AND \"interval\" = '1h' AND valid = true"
    rows = query(station.influx, f"SELECT * FROM mean WHERE {where}")
    return {row["quantity"]: (row["value"], row["unit"]) for row in rows}


async def test_a_gas_gets_means_and_so_does_a_diagnostic_once_declared_and_reprocessed(
    tmp_path, mosquitto, influx
):
    def station_with(line):
        keys = {"line": line, "poll": "?\r", "interval": "1 h", "mass_reference": "20 degC"}
        analyser = instrument("kerb", "generic-ascii", str(wire.path), **keys)
        tables = {"station": {"name": "gases"}, "analysis": HOURLY}
        return make_station(tmp_path, {"it": analyser}, mosquitto, influx, **tables)

    clock = SteppedClock(T0 - 1)
    wire = PtyWire(SimpleNamespace(receive=lambda *_: b"10,7\r\n"), clock, tmp_path / "port")
    wire.plug_in()
    station = station_with("{nh3 [ppb]},{so2}")
    try:
        async with running(station, "kerb", clock) as kerb:
            await eventually(lambda: kerb.sessions[0].is_connected, "the port")
            clock.set(T0)
            await eventually(lambda: kerb.sessions[0].latest, "a reading")
    finally:
        wire.unplug()
    nh3 = (pytest.approx(10 * NH3_UG_PER_PPB, rel=1e-4), "ug/m3")
    async with running(station) as processor, running(station, "kerb", clock) as kerb:
        await delivered(kerb)
        assert await means_in_influxdb(station, processor) == {"nh3": nh3}

        # In this unit the numbers stay as they were, and only the declaration is new.
        declared = station_with("{nh3 [ppb]},{so2 [ug/m3]}").instruments_at("kerb")
        with read_journal(journal_path(station, "kerb")) as journal:
            entries = list(Reprocessing(journal, declared, Period(T0, T0 + DAY)).entries())
        await kerb.append(entries, [])
        await delivered(kerb)
        assert await means_in_influxdb(station, processor) == {"nh3": nh3, "so2": (7, "ug/m3")}


async def test_an_imported_gas_reaches_influxdb_with_its_unit(tmp_path, mosquitto, influx):
    tables = {"station": {"name": "imported-gas"}, "analysis": HOURLY}
    station = make_station(tmp_path, None, mosquitto, influx, **tables)
    path = write_station(tmp_path, None, mosquitto, influx, **tables)
    table = tmp_path / "roof.csv"
    table.write_text("time,nh3 [ppb]\n2008-05-01T00:00Z,10\n2008-05-01T01:00Z,10\n")
    async with running(station) as processor:
        done = await asyncio.to_thread(kerbwatch, "import", path, table, "--site", "roof")
        assert done.returncode == 0, done.stderr
        assert await means_in_influxdb(station, processor) == {
            "nh3": (pytest.approx(10 * NH3_UG_PER_PPB, rel=1e-4), "ug/m3")
        }


def test_importing_a_gas_again_overrides_an_import_in_between(tmp_path):
    with open_bench(make_station(tmp_path, analysis=HOURLY)) as bench:
        for value in (1.0, 2.0, 1.0):
            declared = {"nh3": Pollutant("ug/m3", 17.031)}
            series = Series(IMPORTED, HOUR, [T0], {"nh3": [value]}, [()], declared)
            bench.store.transact(bench.rolling.ingester.add_series, "kerb", [series])
        bench.compute_all()
        (result,) = bench.store.results(bench.rolling.means_key("kerb", IMPORTED), T0, T0 + DAY)
    assert result.means["nh3"].value == 1
