"""Quantities that the station file names and the simulated street does not have."""

import pytest

from kerbwatch.simulation.clock import SteppedClock
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Air, Street
from tests.support.sessions import NOON_MS, next_reading, running
from tests.support.stations import instrument, make_station

AIR = Air(0, 0, 2.0, 0, 20, 1013.25, 0, 0, 0)  # 2 ppm of CO is 2.329 mg/m³


def described(model, port=None, **keys):
    return instrument("kerb", model, port, interval="1 min", **keys)


CO_AND_NH3 = [
    described("generic-ascii", line="{nh3 [ppb]},{co [ppm]}"),
    described(
        "generic-modbus",
        values={
            "nh3": {"input": 0, "type": "uint16", "unit": "ppb"},
            "co": {"input": 1, "unit": "ppm"},
        },
    ),
    described(
        "generic-mqtt",
        "mqtt://127.0.0.1:9",  # the rig replaces this address, so it is never opened
        topic="gases",
        values={"nh3": {"field": "a", "unit": "ppb"}, "co": {"field": "b", "unit": "ppm"}},
    ),
    described(
        "bayern-hessen",
        profile="thermo",
        values={"nh3": {"channel": 1, "unit": "ppb"}, "co": {"channel": 2, "unit": "ppm"}},
    ),
]


@pytest.mark.parametrize("keys", CO_AND_NH3, ids=lambda keys: keys["model"])
async def test_pollutant_is_left_out_with_one_warning(tmp_path, monkeypatch, caplog, keys):
    monkeypatch.setattr(Street, "air", lambda *_: AIR)
    async with running(tmp_path, SteppedClock(NOON_MS), it=keys) as bench:
        readings = [await next_reading(bench) for _ in range(3)]
    for reading in readings:
        assert reading.values == {"co": pytest.approx(2.329, abs=0.08)}
        assert reading.flags == ()
    assert [message for message in caplog.messages if "nh3" in message] == [
        'instrument "it" reports no nh3, which the simulated street does not have'
    ]


async def test_instrument_with_no_other_quantity_is_left_out(tmp_path, caplog):
    keys = described("generic-ascii", line="{nh3 [ppb]},{dilution [m2/s]},{flow}")
    with Rig(make_station(tmp_path, {"it": keys}), ["kerb"], SteppedClock(NOON_MS)) as rig:
        assert rig.station.instruments == {}
    assert caplog.messages == [
        'instrument "it" is left out, as it cannot be simulated:'
        " the simulated street has no nh3, dilution"
    ]


async def test_check_covers_only_the_pollutants_that_remain(tmp_path):
    check = {"at": "12:00", "valves": "own", "zero": "6 min", "zero_limit": "4 ppb"}
    check |= {"span": "6 min", "span_gas": {"nh3": "400 ppb"}}
    station = make_station(tmp_path, {"it": CO_AND_NH3[0] | {"check": check}})
    with Rig(station, ["kerb"], SteppedClock(NOON_MS)) as rig:
        phases = rig.station.instruments["it"].check.phases
    assert [(phase.gas, list(phase.targets)) for phase in phases] == [("zero", ["co"])]
