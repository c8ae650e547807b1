"""The search for an instrument, over a simulated serial line with real framing and garbling."""

import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.config.ports import Line, SerialPort
from kerbwatch.drivers.discovery import blocks as blocks_module
from kerbwatch.drivers.discovery.blocks import blocks
from kerbwatch.drivers.discovery.queries import QUERIES, UNASKED
from kerbwatch.drivers.discovery.recognition import Received
from kerbwatch.drivers.discovery.search import BAUD_RATES
from kerbwatch.simulation.instruments.gill import GillSonic
from kerbwatch.simulation.instruments.magee_ae31 import Ae31
from kerbwatch.simulation.instruments.magee_ae33 import Ae33
from kerbwatch.simulation.instruments.teledyne import TeledyneAnalyser
from kerbwatch.simulation.instruments.thermo import ThermoAnalyser
from kerbwatch.simulation.instruments.tsi_cpc import Tsi377x
from kerbwatch.simulation.sizer_rig import sizer_devices
from tests.support.discovery import (
    NOW_S,
    PORT,
    Cable,
    Scripted,
    air,
    as_received,
    device_of,
    settings_of,
    usual_line,
)
from tests.support.models import DISTINCT
from tests.support.sizers import SIZERS, keys_of
from tests.support.stations import make_station

COMMANDS = [command for query in QUERIES for command in query.commands]

# These must never hear the entire list. Tests below show what they do hear.
FOUND_BEFORE_THE_LIST = {
    "grimm-edm180": "each letter is a command",
    "naneos-partector2": "whatever precedes a ! is a command",
}


def block_of(found):
    (text,) = blocks({PORT: found}, "kerb")
    return text


def table_of(found):
    (table,) = tomllib.loads(block_of(found))["instruments"].values()
    return table


def everything_as_received(line):
    """The entire list, at every baud rate and framing, as a device with this line gets it."""
    return b"".join(
        as_received(command, Line.parse(baud, framing), line)
        for baud in BAUD_RATES
        for query in QUERIES
        for framing in query.framings or ("8N1",)
        for command in query.commands
    )


def sizer_parts(tmp_path, kind):
    settings = make_station(tmp_path, {"it": keys_of(kind)}).instruments["it"].settings
    return sizer_devices(settings, air, seed=0)


@pytest.mark.parametrize("name", [name for name in DISTINCT if name not in FOUND_BEFORE_THE_LIST])
def test_the_entire_list_changes_no_instrument_whether_garbled_or_not(name):
    for line in {usual_line(name), Line(2400), Line(19200), Line(115200)}:
        device, untouched = device_of(name), device_of(name)
        device.receive(everything_as_received(line) + b"".join(COMMANDS) + b"!\r\n", NOW_S)
        untouched.receive(b"", NOW_S)
        after, before = settings_of(device), settings_of(untouched)
        # ETX selects a Teledyne's computer mode. A test below shows that it is found before that.
        after.pop("_terminal", None), before.pop("_terminal", None)
        if name == "brechtel-1720":  # it records any line with "=", even if no name precedes that
            after["overwrites"] = [x for x in after["overwrites"] if re.match(r"\w+(=|$)", x, re.A)]
        assert after == before
        assert after.get("overwrites", []) == []


@pytest.mark.parametrize("kind", SIZERS)
def test_the_entire_list_changes_no_high_voltage(tmp_path, kind):
    column, devices = sizer_parts(tmp_path, kind)
    # Leave each at a voltage, so that switching off would be seen too. An inverted module would
    # go to its highest.
    for device in devices.values():
        device.receive(b"V2000\rSVO,2.000\rSHV500\rWSHV 500\rVSET-500\rHVON\r", NOW_S)
    before = column.commanded_v, column.highest_v, [settings_of(d) for d in devices.values()]
    assert column.commanded_v > 100
    for device in devices.values():
        for line in (*map(Line, BAUD_RATES), Line(9600, 7, "E", 1)):
            device.receive(everything_as_received(line), NOW_S)
    after = column.commanded_v, column.highest_v, [settings_of(d) for d in devices.values()]
    assert after == before


@pytest.mark.parametrize(
    ("kind", "line", "unfinished", "supply"),
    [
        ("3010 stepping a 3080", Line(9600, 7, "E", 1), b"SHV9000", "tsi-3080"),
        ("3772 stepping a 3082", Line(9600), b"WSHV 9000", "tsi-3082"),
        ("3022A stepping an SRS by VISA", Line(9600), b"HVON;VSET-9000", "srs-ps300"),
    ],
)
async def test_a_supply_is_named_and_half_a_command_in_it_is_not_completed(
    tmp_path, kind, line, unfinished, supply
):
    column, devices = sizer_parts(tmp_path, kind)
    devices["supply"].receive(unfinished, NOW_S)
    text = block_of(await Cable(devices["supply"], line).search())
    assert f'supply = "{supply}"' in text and f"9600 {line.framing}" in text
    assert tomllib.loads(text) == {}
    assert column.highest_v <= 10


def test_no_line_starts_with_a_letter_that_acts_on_another_instrument():
    for query in QUERIES:
        text = b"".join(query.commands)
        assert not re.search(rb"(?i)(\A|[\r\n])[AFKSVXYZ]", text), text
        assert b"*" not in text or query.only_after, text
        assert b"\x14" not in text  # Teledyne's terminal mode


@pytest.mark.parametrize("baud", BAUD_RATES)
def test_no_garbled_query_puts_a_gill_in_polled_mode_into_configuration(baud):
    """That takes `*` and its node letter, by the WindSonic manual, 9.3."""
    garbled = everything_as_received(Line(baud)).replace(b"*IDN?", b"")  # only sent to a supply
    assert not re.search(rb"\*[A-Z]", garbled)


async def test_a_gill_in_polled_mode_is_neither_polled_nor_configured():
    """By the WindSonic manual, 9.3: `?` enables polling by a capital letter, `!` disables it."""
    gill = Scripted()
    await Cable(gill, Line(9600)).search(bauds=[9600])
    assert b"?" in gill.heard and b"*" not in gill.heard
    while_enabled = re.findall(rb"\?[^!]*", gill.heard)
    assert b"Q" not in b"".join(while_enabled)  # the factory's node letters are Q and A
    assert b"A" not in b"".join(while_enabled)
    assert b"!" in gill.heard.rpartition(b"?")[2]


@pytest.mark.parametrize("delay_s", [0, 3])
async def test_a_grimm_is_sent_no_letter(delay_s):
    """The reply is constructed from the pattern in HagenTelg/forge's grimm110xopc."""

    class Grimm(Scripted):
        due_s = None

        def receive(self, data, time_s):
            self.due_s = self.due_s or time_s + delay_s
            return super().receive(data, time_s)

        def emit(self, time_s):
            return b"Model 180MC Version 7.80 E\r\n" * bool(self.due_s and time_s > self.due_s)

    grimm = Grimm(echoes=True)
    found = await Cable(grimm, Line(9600), interval_s=0.1).search()
    assert table_of(found)["model"] == "grimm-edm180"
    assert grimm.heard == b"!\r"


@pytest.mark.parametrize("baud", [9600, 19200])
async def test_a_csat3_is_sent_no_command_but_its_status_query(baud):
    """The reply is constructed from table B-9 of the CSAT3 manual."""
    sonic = Scripted(replies={b"S": b"0900D0315P"})
    assert "CSAT3" in (await Cable(sonic, Line(baud)).search()).finding.what
    assert re.findall(rb"[A-Z&]", sonic.heard) == [b"S"]


async def test_a_maap_that_takes_its_full_second_is_sent_no_letter():
    cable = Cable(device_of("thermo-maap"), Line(9600, 7, "E", 2), delay_s=1, is_strict=True)
    assert table_of(await cable.search())["model"] == "thermo-maap"
    assert {data.strip() for _, data in cable.sent} == {b"!", b"#"}


async def test_a_partector_is_sent_no_command_but_an_empty_one():
    cable = Cable(device_of("naneos-partector2"), Line(9600))
    assert table_of(await cable.search())["model"] == "naneos-partector2"
    sent = b"".join(data for _, data in cable.sent)
    assert sent.startswith(b"!") and sent.count(b"!") == 1


async def test_a_partector_that_a_station_has_left_streaming_is_found():
    device = device_of("naneos-partector2")
    device.receive(b"X0001!", NOW_S)
    cable = Cable(device, Line(9600))
    assert (table_of(await cable.search())["model"], cable.sent) == ("naneos-partector2", [])


async def test_bayern_hessen_channels_with_one_id_get_their_positions():
    """The reply is constructed from the layout in Ecotech's manuals."""
    reply = b"\x02MD02 097 +4567-02 40 00 001 000000 097 +1200-02 40 00 002 000000 \r"
    text = block_of(await Cable(Scripted(replies={b"DA\x0304": reply}), Line(9600)).search())
    assert re.findall(r"channel = 97, position = (\d)", text) == ["1", "2"]


@pytest.mark.parametrize("baud", [9600, 19200, 115200])
async def test_a_teledyne_that_echoes_is_left_in_its_terminal_mode(baud):
    """At the rates that are tried later, a garbled byte can be an ETX, as the manual says."""
    analyser = TeledyneAnalyser(air, terminal_echo=True)
    cable = Cable(analyser, Line(baud))
    assert table_of(await cable.search())["model"] == "teledyne-200"
    assert cable.sent[-1] == (Line(baud), b"T LIST\r\n")
    assert analyser._terminal


@pytest.mark.parametrize("is_strict", [False, True])
@pytest.mark.parametrize(
    ("name", "baud", "framing"),
    [
        ("tsi-3010", 9600, "7E1"),
        ("tsi-3022a", 9600, "7E1"),
        ("tsi-3025a", 2400, "7E1"),
        ("thermo-maap", 9600, "7E2"),
        ("bayern-hessen", 1200, "7E2"),
        ("ecophysics-cld700", 9600, "7N1"),
        ("generic-modbus", 19200, "8E1"),
        ("gill-windsonic", 38400, "7O1"),
        ("thermo-49c", 4800, "8N1"),
        ("tsi-3775", 57600, "8N1"),
    ],
)
async def test_the_framing_is_found(name, baud, framing, is_strict):
    cable = Cable(device_of(name), Line.parse(baud, framing), is_strict=is_strict)
    table = table_of(await cable.search())
    assert (table["model"], table["baud"], table["framing"]) == (name, baud, framing)


@pytest.mark.parametrize("baud", BAUD_RATES)
@pytest.mark.parametrize("interval_s", [1, 6])
async def test_an_unknown_stream_is_sent_nothing(baud, interval_s):
    cable = Cable(Scripted(b"PM,12.5,OK\r\n"), Line(baud), interval_s)
    message = await cable.search()
    assert f"talks by itself, and so was not asked; at {baud} 8N1 it sent 'PM,12.5,OK" in message
    assert cable.sent == []


async def test_a_stream_that_starts_late_ends_the_queries():
    class Late(Scripted):
        def emit(self, time_s):
            return b"12.5\r\n" if self.heard else b""

    cable = Cable(Late(), Line(9600))
    assert "began to talk by itself" in await cable.search()
    assert {data.strip() for _, data in cable.sent} <= {b"!", b"#"}


async def test_a_silent_port_takes_about_two_minutes():
    cable = Cable(Scripted(), Line(9600))
    assert (await cable.search()).startswith("silent")
    assert {line.baud for line, _ in cable.sent} == {1200 * 2**n for n in range(6)} | {
        57600,
        115200,
    }
    assert cable.time_s < 130


async def test_listen_only_sends_nothing():
    cable = Cable(device_of("tsi-3775"), Line(115200))
    assert await cable.search(may_ask=False) == "silent, and nothing was sent"
    assert cable.sent == []


async def test_an_unknown_instrument_that_answers_is_spared_the_other_rates():
    cable = Cable(Scripted(replies={b"\r": b"Unknown command\r\n"}), Line(9600))
    assert "is not recognised; at 9600 8N1 it sent 'Unknown command" in await cable.search()
    assert {line.baud for line, _ in cable.sent} == {9600}


async def test_a_line_that_only_echoes_is_no_instrument():
    assert "not recognised" in await Cable(Scripted(echoes=True), Line(9600)).search(bauds=[9600])


@pytest.mark.parametrize(
    ("name", "silencing"),
    [
        ("licor-820", b"<li820><cfg><outrate>0</outrate></cfg></li820>\n"),
        ("licor-850", b"<li850><cfg><outrate>0</outrate></cfg></li850>\n"),
        ("tsi-3783", b"SM,0,10\r"),
        ("tsi-3786", b"SM,0,10\r"),
    ],
)
async def test_an_instrument_whose_stream_a_station_has_stopped_is_found(name, silencing):
    device = device_of(name)
    device.receive(silencing, NOW_S)
    assert table_of(await Cable(device, usual_line(name)).search())["model"] == name
    assert device.emit(NOW_S + 600) == b""


async def test_a_streaming_counter_does_not_tell_its_model():
    cable = Cable(Tsi377x(air, streaming=True), Line(115200))
    found = await cable.search()
    assert "model" not in table_of(found) and cable.sent == []
    assert "one of tsi-3771, tsi-3772, tsi-3775, tsi-3776" in block_of(found)


async def test_a_model_without_a_driver_gets_no_table():
    counter = Scripted(replies={b"RV\r": b"Model 3788 Ver 1.0 S/N 1\r"})
    text = block_of(await Cable(counter, Line(9600)).search())
    assert "TSI 3788" in text and "no driver" in text and tomllib.loads(text) == {}


async def test_a_teledyne_for_another_gas_is_not_taken_for_nox_or_co():
    """The line is constructed from the layout in Teledyne's manuals."""
    analyser = Scripted(replies={b"T LIST\r": b"T 194:11:29 0360 CO2=412.0 PPM\r\n"})
    text = block_of(await Cable(analyser, Line(9600)).search())
    assert "neither NOx nor CO" in text and tomllib.loads(text) == {}


async def test_a_thermo_is_named_by_its_reply_and_not_by_its_address():
    analyser = ThermoAnalyser(air, number=42, instrument_id=49)
    table = table_of(await Cable(analyser, Line(9600)).search())
    assert (table["model"], table["id"]) == ("thermo-42i", 49)


@pytest.mark.parametrize(
    ("interval_s", "written"), [(0.05, "50ms"), (0.25, "250ms"), (1, "1s"), (0.7, None)]
)
async def test_the_rate_of_an_anemometer_is_measured(interval_s, written):
    found = await Cable(GillSonic(air), Line(9600), interval_s).search()
    assert table_of(found).get("interval") == written
    assert ("# interval = " in block_of(found)) == (written is None)


async def test_an_ae33_with_a_short_time_base_gets_that_interval():
    assert table_of(await Cable(Ae33(air, timebase_s=1), Line(9600)).search())["interval"] == "1 s"


@pytest.mark.parametrize("unit", ["ng/m3", "ug/m3"])
async def test_an_ae31_is_found_by_listening_for_its_time_base(unit):
    monitor = Ae31(air, unit=unit)
    monitor.emit(NOW_S)  # its next line is five minutes away
    cable = Cable(monitor, Line(9600))
    table = table_of(await cable.search(listen_s=360))
    assert (table["model"], table["unit"], cable.sent) == ("magee-ae31", unit, [])


@pytest.mark.parametrize(
    ("data", "model"),
    [
        (b"\x02Q,229,002.74,M,00,\x0316\r\n", "gill-windsonic"),  # the WindSonic manual
        (b"\x02A,325,009.31,M,+344.00,+020.63,60,\x0303", "gill-windobserver"),  # openrvdas
        (b"\x02A,157,000.08,M,+019.83,00,\x031F", "gill-windobserver"),  # NCAR/nidas
        # NCAR/nidas, with STX and ETX put back
        (b"\x02Q,+000.04,-000.04,+000.06,M,+347.06,+025.88,00,\x0328", "gill-windmaster"),
        (b"$IIMWV,271.0,R,000.2,N,A*3B", "nmea-mwv"),  # Knio/pynmea2
        (b"M:x =    -5 y =    10 z =    -5 t =  2215\r\n", "metek-usa1"),  # NCAR/nidas
        (b"0R0,Dm=051D,Sm=0.1M,Ta=27.9C,Ua=39.4P\r\n", "vaisala-wxt"),  # weewx-wxt5x0, its start
        (b"D,2,0,2.27e3,6.0,5.875,66784,0,308\r", "tsi-3786"),  # the 3786 manual
        (b"<li820><data><celltemp>5.1464400e1</celltemp>", "licor-820"),  # kf8a/licor, its start
    ],
)
async def test_lines_from_outside_sources_are_recognised(data, model):
    assert table_of(await Cable(Scripted(data), Line(9600)).search())["model"] == model


async def test_an_instruments_text_cannot_add_a_key_or_reach_the_terminal():
    reply = b'Model\x1b\n[x]\n"3775\r'
    found = await Cable(Scripted(replies={b"RV\r": reply}), Line(9600)).search()
    assert list(tomllib.loads(block_of(found))) == ["instruments"]
    assert r"Model\x1b\n[x]\n" in block_of(found)
    message = await Cable(Scripted(b"\x1b[2J\x07\x9b hello there\r\n"), Line(9600)).search()
    assert message.isascii() and message.isprintable()


@given(st.binary(max_size=300))
def test_noise_is_no_instrument(data):
    received = Received(Line(9600))
    received.add(data, 0)
    assert received.identify([*UNASKED, *(query.reply for query in QUERIES if query.reply)]) is None


async def test_tables_get_names_of_their_own_and_the_ports_stable_name(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks_module, "STABLE_NAMES", tmp_path)
    (tmp_path / "usb-cpc").symlink_to(tmp_path / "dev/ttyUSB0")
    found = await Cable(device_of("tsi-3775"), Line(9600)).search()
    ports = [SerialPort(f"{tmp_path}/dev/{name}") for name in ("ttyUSB0", 'tty"\\')]
    text = "\n".join(blocks(dict.fromkeys(ports, found), "roof"))
    assert {name: t["port"] for name, t in tomllib.loads(text)["instruments"].items()} == {
        "roof-tsi-3775": f"{tmp_path}/usb-cpc",
        "roof-tsi-3775-2": ports[1].device,
    }
    assert "roof-tsi-3775 also measures pn" in text
