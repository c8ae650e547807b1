"""A network spread over processors, against the same network on one."""

import random
from contextlib import AsyncExitStack

from kerbwatch.model.readings import Series
from tests.support.roles import delivered, running
from tests.support.servers import query
from tests.support.stations import make_station
from tests.support.times import HOUR, MINUTE, T0
from tests.support.waiting import eventually

PM10_PER_NOX = {"east": 0.05, "west": 0.08, "north": 0.11}
TIMES = list(range(T0, T0 + 12 * HOUR, 10 * MINUTE))


def station_of(folder, streets, broker, influx):
    folder.mkdir()
    tables = {"sites.kerb": None, "sites.roof": None, "streets.main": None}
    for name in streets:
        tables[f"sites.{name}-kerb"] = {"role": "kerbside"}
        tables[f"sites.{name}-roof"] = {"role": "background"}
        tables[f"streets.{name}"] = {"sites": [f"{name}-kerb", f"{name}-roof"], "ef_nox": "1 g/km"}
    return make_station(folder, None, broker, influx, **tables)


def measured_at(site):
    rng, (street, role) = random.Random(site), site.split("-")
    traffic = [rng.uniform(20, 200) * (role == "kerb") for _ in TIMES]
    values = {
        "nox": [30 + nox for nox in traffic],
        "pm10": [15 + PM10_PER_NOX[street] * nox for nox in traffic],
        "pn": [rng.uniform(4000, 6000) + 200 * nox for nox in traffic],
    }
    return Series("it", 10 * MINUTE, TIMES, values, [()] * len(TIMES))


async def test_two_processors_on_one_broker_give_the_results_of_one(tmp_path, mosquitto, influx):
    shares = {"whole": PM10_PER_NOX, "one": ["east", "west"], "other": ["north"]}
    stations = [station_of(tmp_path / k, own, mosquitto, influx) for k, own in shares.items()]
    async with AsyncExitStack() as stack:
        processors = [await stack.enter_async_context(running(one)) for one in stations]
        cabins = [
            (site, await stack.enter_async_context(running(station, site)))
            for station in stations
            for site in station.sites
        ]
        for site, acquirer in cabins:
            await acquirer.append([measured_at(site)], [])
        await delivered(*(acquirer for _, acquirer in cabins))
        for processor in processors:
            await eventually(processor.is_current, "the results")
        assert [one.statuses()[0].messages_set_aside for one in processors] == [0, 0, 0]

    def rows(kind, *own):
        where = " OR ".join(f"station = '{station.name}'" for station in own)
        found = query(influx, f"SELECT * FROM {kind} WHERE ({where}) AND valid = true")
        return sorted((row | {"station": ""} for row in found), key=repr)

    for kind in ("reading", "mean", "increment", "factor"):
        assert rows(kind, *stations[1:]) == rows(kind, stations[0]) != []
    factors = {
        (row["street"], round(row["value"], 9))
        for row in rows("factor", *stations[1:])
        if row["quantity"] == "pm10"
    }
    assert factors == set(PM10_PER_NOX.items())
