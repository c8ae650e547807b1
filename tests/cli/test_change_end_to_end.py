"""A changing fleet in a running simulated station, with the real broker, InfluxDB and Chromium."""

import asyncio
import json
from dataclasses import replace

import aiomqtt
import pytest
from playwright.sync_api import expect

from kerbwatch.cli.demo_history import add_history
from kerbwatch.cli.fast_forward import catch_up, fast_forward
from kerbwatch.cli.page import Page
from kerbwatch.daemon.service import Service
from kerbwatch.daemon.store.identities import identities
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.model.time import parse_time
from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from tests.support.browser import item_titled, open_page
from tests.support.servers import free_port, query
from tests.support.stations import instrument, make_station
from tests.support.times import DAY, HOUR, MINUTE

DATE, PERCENT = "2024-04-10", -40
AT = parse_time(DATE, "UTC")
END = AT + 33 * DAY
SITES = ["kerb", "roof"]
NAME = 'Zone "A" <b>'


@pytest.fixture
def station(tmp_path, mosquitto, influx):
    instruments = {
        f"{site}-{name}": instrument(site, model, interval="10 min")
        for site in SITES
        for name, model in (("nox", "teledyne-200"), ("cpc", "tsi-3775"))
    }
    station = make_station(
        tmp_path,
        instruments,
        mosquitto,
        influx,
        analysis={"interval": "2 h", "windows": ["24 h"]},
        page={"port": free_port()},
        simulation={"fleet_change": [{"at": DATE, "ratios": {"pn": 1 + PERCENT / 100}}]},
        **{"streets.main.interventions": {json.dumps(NAME): DATE, "buses": "2031-01-01"}},
    )
    return replace(station, analysis=replace(station.analysis, first_window_ms=END))


def read_page(address):
    """Return the sentences that are shown under the shifts, the zone and the buses."""
    with open_page(address) as page:
        titles = [
            "Lasting shifts",
            f"Intervention: {NAME}, {DATE}",
            "Intervention: buses, 2031-01-01",
        ]
        for title in titles:
            expect(item_titled(page, title)).to_be_visible(timeout=120_000)
        return [item_titled(page, title).inner_text() for title in titles]


async def retained(station, test):
    async with aiomqtt.Client(station.broker.host, station.broker.port) as client:
        await client.subscribe(f"kerbwatch/v1/simulated/{station.name}/streets/main/changes/{test}")
        async with asyncio.timeout(60):
            return json.loads((await anext(client.messages)).payload)


async def test_a_changed_fleet_shows_live_unasked_and_as_a_named_intervention(station, influx):
    live_from_ms = END - 2 * HOUR
    clock = SteppedClock(live_from_ms - 1)

    def in_influx(where, measurement="simulated_change"):
        own = f"station = '{station.name}' AND valid = true"
        return query(influx, f"SELECT * FROM {measurement} WHERE {own} AND {where}")

    async def scenario():
        await add_history(service, rig, 0, range(AT - 37 * DAY, live_from_ms, HOUR))
        await catch_up(service, clock, live_from_ms - MINUTE)
        await fast_forward(service, rig, clock, END)
        await catch_up(service, clock, END)

        (shift,) = in_influx("test = 'watch' AND (verdict = 'fell' OR verdict = 'rose')")
        assert (shift["quantity"], shift["of"], shift["time"]) == ("pn", "ratio", END)
        assert shift["at"] == pytest.approx(AT, abs=2 * DAY)
        assert shift["at_low"] <= AT <= shift["at_high"]
        (named,) = in_influx(f"test = '{DATE}' AND quantity = 'pn' AND \"of\" = 'ratio'")
        assert (named["intervention"], named["at"], named["verdict"]) == (NAME, AT, "fell")
        for row in (shift, named):
            assert row["percent"] == pytest.approx(PERCENT, abs=5)
            assert row["low"] < PERCENT < row["high"]
            assert row["coincides_with"] == ""
        assert in_influx("test = 'watch'", "change") == []

        for test, row in (("watch", shift), (DATE, named)):
            message = await retained(station, test)
            assert message["simulated"] and message["time_ms"] == END
            assert row["text"] in [change["text"] for change in message["changes"]]

        shifts, zone, buses = await asyncio.to_thread(read_page, page.address)
        assert shift["text"] in shifts and named["text"] in zone
        assert "The date is still to come" in buses

        store = service.processor.store
        (identity,) = await store.run(identities, store, "kerb", "kerb-cpc")
        assert "3775" in identity.text and "S/N" in identity.text

    with Rig(station, SITES, clock) as rig, Service(rig.station, clock, SITES, True) as service:
        page = Page(rig.station, service.processor)
        await run_until_first_ends(service.run(), rig.run(), page.run(), scenario())
