"""Instruments that the station file describes."""

import json
import secrets
import socket

import aiomqtt
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.tasks import run_until_first_ends
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.runtime.session import Session
from kerbwatch.model.errors import InputError
from tests.support.modbus import rtu
from tests.support.models import SETUPS, setup
from tests.support.stations import make_station
from tests.support.transcripts import decoded, driver, polled
from tests.support.waiting import eventually


def test_the_manuals_line_of_text():
    samples = decoded(
        driver(**SETUPS["ascii streamed"]),
        b"Dust monitor 1.0\r\n$DATA,17, 21.5,12,x,1.02,00\r\n$DATA,17, 21.5,12,x,1.02,00\r\n"
        b"$DATA,18,999,12,,1.02,00\n$DATA,19,----,NaN,,1.02,00\r$DATA,20,0.1,0,,1,08\r\n"
        b"$DATA,21,5,4,,1,31\r\n",
    )
    assert [(s.values.get("pm10"), s.values.get("pm25"), set(s.flags)) for s in samples] == [
        (21.5, 12, set()),
        (None, 12, {"some_missing"}),
        (None, None, {"no_value"}),
        (0.1, 0, {"zero"}),
        (5, 4, {"unknown_fault"}),
    ]


def test_the_text_line_of_an_environnement_sa_analyser():
    line = "{record} {record} M0{status} SO2 {o3 [ppb]} PPB"  # of the gases that we keep, as ozone
    text = driver("generic-ascii", line=line, status={"ok": ["00"], "zero": ["08"], "span": ["10"]})
    (sample,) = decoded(text, b"07-09-23 16:41  M000 SO2  \0     3.510 PPB\r\n")
    assert (sample.values, sample.flags) == (pytest.approx({"o3": 3.51 * 1.9953}, rel=1e-4), set())


def test_the_line_of_a_usonic_3():
    line = "{};{};{};{wind_up};{sonic_temperature};{wind_speed [m/s]};{wind_direction [deg]};{...}"
    data = b"1B010000322000000300100000000000;-0.015;0.053;0.062;16.486;0.055;164.451;0.055;1"
    assert decoded(driver("generic-ascii", line=line), data)[0].values == {
        "wind_up": 0.062,
        "sonic_temperature": 16.486,
        "wind_speed": 0.055,
        "wind_direction": 164.451,
    }


def test_a_polled_line_with_an_echo_and_a_decimal_comma():
    text = driver("generic-ascii", line="{co2 [ppm]};{temperature [K]}", poll="R\r", decimal=",")
    sample = polled(text, (b"R\r", b"R\r\n412,5;290,15\r\n"))
    assert sample.values == pytest.approx({"co2": 412.5, "temperature": 17})
    with pytest.raises(ProtocolError, match="does not fit"):
        polled(text, (b"R\r", b"412,5;290,15;7\r\n"))


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"line": "{pm2.5 [ug/m3]}"}, 'did you mean "pm25"'),
        ({"line": "{co2}"}, "unit is missing"),
        ({"line": "{co2 [m/s]}"}, "does not fit"),
        ({"line": "{nox [ug/m3]}"}, "mass_reference"),
        ({"line": "{pm10 [ug/m3]}"}, "reference_temperature"),
        ({"line": "{flow}"}, "gives no quantity"),
        ({"line": "{co2 [ppm]}{flow}"}, "text between"),
        ({"line": "{co2 [ppm]},{co2 [ppm]}"}, "twice"),
        ({"line": "{co2 [ppm],{flow}"}, "a field looks like"),
        ({"line": "{co2 [ppm]},{status}"}, '"status" is missing'),
    ],
)
def test_a_description_that_cannot_be_right_is_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        driver("generic-ascii", **keys)


def test_a_t200_is_read_high_word_first():
    sample = polled(
        driver("generic-modbus", preset="teledyne-t200", unit="ppb"),
        (
            bytes.fromhex("01 04 00 1E 00 0A 10 0B"),
            rtu("01 04 14 41CE3D71 00000000 41200000 00000000 417C7AE1"),
        ),
        (rtu("01 02 0000 0019"), rtu("01 02 04 40 00 28 00")),  # inputs 6, 19 and 21
    )
    expected = {"nox": 25.78 * 1.9125, "no": 10 * 1.2474, "no2": 15.78 * 1.9125}
    assert (sample.values, sample.flags) == (
        pytest.approx(expected, rel=5e-5),
        {"span", "sample_flow"},
    )


def test_a_modbus_refusal_is_explained():
    with pytest.raises(ProtocolError, match="lacks that address"):
        polled(
            driver("generic-modbus", preset="teledyne-t300", unit="ppm"),
            (rtu("01 04 0012 0002"), rtu("01 84 02")),
        )


async def read(instrument, wanted, readings=None):
    readings = [] if readings is None else readings
    session = Session(instrument, SystemClock(), lambda *_: None, readings.append)
    await run_until_first_ends(session.run(), wanted(session, readings))
    return readings


async def test_the_manuals_map_against_a_pymodbus_server(tmp_path):
    bits = [SimData(0, values=[False] * 16, datatype=DataType.BITS)]
    holding = [
        SimData(4, values=-35, datatype=DataType.INT16),
        SimData(9, values=0x0104, datatype=DataType.UINT16),
    ]
    inputs = [SimData(18, values=0.5, datatype=DataType.FLOAT32)]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    server = ModbusTcpServer(SimDevice(1, (bits, list(bits), holding, inputs)), address=address)
    await server.serve_forever(background=True)
    keys = setup("modbus own map", f"tcp://127.0.0.1:{address[1]}", interval="50 ms")
    try:
        first, *_ = await read(
            make_station(tmp_path, {"it": keys}).instruments["it"],
            lambda _, readings: eventually(lambda: readings, "a reading"),
        )
    finally:
        await server.shutdown()
    assert first.values == pytest.approx({"co": 0.5822, "temperature": -3.5}, rel=1e-4)
    assert first.flags == ("instrument_fault",)


def counts(end, cars=100):
    message = {"period": {"end": end}, "cars": cars, "vans": "20", "lanes": [{"lorries": 5}]}
    return json.dumps(message).encode()


async def test_counts_on_mqtt_wait_for_us_and_keep_their_own_time(tmp_path, mosquitto):
    topic = f"counts/{secrets.token_hex(4)}"
    keys = setup("mqtt with times", topic=topic) | {"port": f"mqtt://{mosquitto}"}
    instrument = make_station(tmp_path, {"it": keys}).instruments["it"]
    async with aiomqtt.Client(mosquitto.host, mosquitto.port) as sender:

        async def live(session, readings):
            await eventually(lambda: session.is_connected, "the subscription")
            for payload in (
                b"\0{",
                counts("2026-03-01T10:15:00"),
                counts("2026-03-01T10:15+01:00"),
            ):
                await sender.publish(topic, payload, qos=1)
            await eventually(lambda: readings, "a reading")

        readings = await read(instrument, live)
        await sender.publish(topic, counts(1_772_357_400, None), qos=1)
        await read(
            instrument, lambda *_: eventually(lambda: readings[1:], "the kept one"), readings
        )
    assert [(r.time_ms, r.values, r.flags) for r in readings] == [
        (1_772_355_600_000, {"ldv": 480, "hdv": 20}, ()),
        (1_772_356_500_000, {"hdv": 20}, ("some_missing",)),
    ]


async def test_a_retained_message_without_a_time_is_not_taken_for_the_present(tmp_path, mosquitto):
    topic = f"air/{secrets.token_hex(4)}"
    keys = {"site": "kerb", "model": "generic-mqtt", "port": f"mqtt://{mosquitto}", "topic": topic}
    keys |= {"interval": "1 min", "values": {"temperature": {"unit": "degF"}}}
    async with aiomqtt.Client(mosquitto.host, mosquitto.port) as sender:
        await sender.publish(topic, b"32", qos=1, retain=True)

        async def live(session, readings):
            await eventually(lambda: session.is_connected, "the subscription")
            await sender.publish(topic, b"50", qos=1)
            await eventually(lambda: readings, "a reading")

        readings = await read(make_station(tmp_path, {"it": keys}).instruments["it"], live)
    assert [r.values for r in readings] == [pytest.approx({"temperature": 10})]


def test_a_message_from_the_future_is_refused():
    with pytest.raises(ProtocolError, match="in the future"):
        driver(**SETUPS["mqtt with times"]).handle_unsolicited_frame(
            counts("2026-03-01T10:15Z"), 1_772_356_500_000
        )


def test_the_wrong_word_order_flags_even_the_values_that_look_like_air():
    t300 = driver("generic-modbus", preset="teledyne-t300", unit="ppm", word_order="low-first")
    well = (rtu("01 02 0000 001A"), rtu("01 02 04 00 00 04 00"))
    for words in ("3F001234", "3F001234", "3F003F51"):  # about 0.5; swapped, 6e-28 and 0.82
        sample = polled(t300, (rtu("01 04 0012 0002"), rtu(f"01 04 04 {words}")), well)
        assert sample.flags == {"wrong_word_order"}
