"""Counters and supplies, against transcripts from the protocol sheet."""

from itertools import count

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.drivers.particles.counters import counter_for
from kerbwatch.drivers.protocol import ProtocolError
from kerbwatch.drivers.sizer.sizer import SizerDriver
from kerbwatch.drivers.sizer.supplies import source_for
from kerbwatch.model.scans import Scan
from tests.support.sizers import INVERTED
from tests.support.stations import make_station, sizer
from tests.support.transcripts import play

HEALTHY = {b"R5\r": b"READY", b"R0\r": b"FULL", b"RV\r": b"VAC", b"RFL\r": b"1,0,1", b"SVM\r": b"P"}


@pytest.fixture
def parts(tmp_path):
    def build(counter="tsi-3010", supply="analog", **keys):
        keys = sizer("kerb", "dmps", counter, supply, interval="10 min", **keys)
        settings = make_station(tmp_path, {"it": keys}).instruments["it"].settings
        cpc = counter_for(counter)
        return SizerDriver("dmps", settings), cpc, source_for(settings, cpc)

    return build


def test_an_older_counter_discards_what_it_counted_while_settling(parts):
    driver, counter, _ = parts()
    transcript = [(b"DC\r", b"81.3,99999\r"), (1000, b""), (b"DC\r", b"1.0,2500\r")]
    assert play(driver, counter.count(1000), transcript) == (2500, 1.0)


@pytest.mark.parametrize("reply", [b"0.0,0\r", b"60.0,2500\r", b"ERROR\r", b"1.0,25,00\r"])
def test_a_count_of_another_period_is_refused(parts, reply):
    driver, counter, _ = parts()
    with pytest.raises(ProtocolError):
        play(driver, counter.count(1000), [(b"DC\r", b"5.0,1\r"), (1000, b""), (b"DC\r", reply)])


def test_a_377x_sums_whole_seconds_after_the_first(parts):
    driver, counter, _ = parts("tsi-3772")
    transcript = [
        (1000, b""),
        (1000, b""),
        (b"RCOUNT2\r", b"7\r"),
        (1000, b""),
        (b"RCOUNT2\r", b"5\r"),
    ]
    assert play(driver, counter.count(2000), transcript) == (12, 2)


def test_a_3010s_state_becomes_flags(parts):
    driver, counter, _ = parts()
    transcript = [(b"R5\r", b"NOTREADY\r"), (b"R0\r", b"NOTFULL\r"), (b"RV\r", b"LOVAC\r")]
    assert play(driver, counter.read_conditions(), transcript).flags == {
        "warm_up",
        "liquid_not_full",
        "vacuum",
    }


def test_a_377x_is_set_up_for_a_ramp_as_the_sheet_has_it(parts):
    driver, counter, _ = parts("tsi-3775")
    commands = (b"SCM,2\r", b"ZU\r", b"ZV10,9600\r", b"ZT0,1200,150\r")
    assert (
        play(
            driver,
            counter.prepare_ramp(10, 9600, 120_000, 15_000),
            [(c, b"OK\r") for c in commands],
        )
        is None
    )


@pytest.mark.parametrize(
    ("counter", "supply", "keys", "volts", "transcript", "set_v"),
    [
        ("tsi-3010", "analog", {}, 4482.3, [(b"V4482\r", b"OK\r")], 4482),
        ("tsi-3775", "analog", {}, 12.4, [(b"SVO,0.012\r", b"OK\r")], 12),
        ("tsi-3010", "analog", INVERTED, 10_000, [(b"V360\r", b"OK\r")], 9999.2),
        ("tsi-3010", "tsi-3080", {}, 80.63, [(b"SHV80.6\r", b"OK\r")], 80.6),
        (
            "tsi-3010",
            "tsi-3082",
            {},
            500,
            [(b"WSHV 500.0\r\n", b""), (b"RSHV\r\n", b"OK\r\n500\r\n")],
            500,
        ),
        (
            "tsi-3010",
            "srs-ps300",
            {},
            500.4,
            [(b"VSET-500\n", b""), (b"VSET?\n", b"-5.0000E+2\n")],
            500,
        ),
    ],
)
def test_a_voltage_is_set_to_the_sources_resolution(
    parts, counter, supply, keys, volts, transcript, set_v
):
    driver, _, source = parts(counter, supply, **keys)
    assert play(driver, source.set_voltage(volts), transcript) == pytest.approx(set_v)


@pytest.mark.parametrize(
    ("supply", "keys", "command"),
    [
        ("analog", {}, b"V5000\r"),
        ("analog", INVERTED, b"V2680\r"),  # 4999.6 V; a millivolt less would be 5001.8
        ("tsi-3080", {}, b"SHV5000.5\r"),
        ("tsi-3082", {}, b"WSHV 5000.5\r\n"),
        ("srs-ps300", {}, b"VSET-5000\n"),
    ],
)
@pytest.mark.parametrize("volts", [5000.6, 9000, 1e9])
def test_no_source_is_ever_asked_for_more_than_the_limit(parts, supply, keys, command, volts):
    _, _, source = parts(supply=supply, max_voltage="5000.55 V", **keys)
    assert next(source.set_voltage(volts)).command == command


def test_an_inverted_module_is_switched_off_with_a_high_control_voltage(parts):
    driver, _, source = parts(**INVERTED)
    transcript = [
        (b"\r", b"ERROR\r"),
        (b"ZE\r", b"ERROR\r"),
        (b"R5\r", b"READY\r"),
        (b"V5000\r", b"OK\r"),
    ]
    assert play(driver, source.make_safe(), transcript) is None


def test_a_supply_that_keeps_its_voltage_is_not_taken_for_safe(parts):
    driver, _, source = parts(supply="srs-ps300")
    transcript = [
        *((command, b"") for command in (b"\n", b"HVOF\n", b"VSET0\n")),
        (b"*IDN?\n", b"StanfordResearchSystems,PS355,1,1\n"),
        (b"VSET?\n", b"-3000\n"),
    ]
    with pytest.raises(ProtocolError, match="still set to -3000 V"):
        play(driver, source.make_safe(), transcript)


def test_a_3082_of_the_other_polarity_is_refused(parts):
    driver, _, source = parts(supply="tsi-3082")
    with pytest.raises(ProtocolError, match="other polarity"):
        play(
            driver,
            source.initialise_and_identify(),
            [(b"RDMN\r\n", b"3082\r\n"), (b"RSHVPOL\r\n", b"1\r\n")],
        )


def first_step(driver, mbar, celsius):
    replies = HEALTHY | {b"RMV\r": b"10,10,5.0,0,%g,%g" % (mbar, celsius) + b",0" * 15}
    dialogue = driver.poll(0)
    ask = next(dialogue)
    while ask.command in replies:
        ask = dialogue.send(replies[ask.command])
    return float(ask.command.removeprefix(b"SHV"))


def test_voltages_follow_the_measured_temperature_and_pressure(parts):
    # With 23 channels a decade, one has its midpoint at 105.1 nm. At 900 hPa, 826.84 V selects
    # 105.2 nm, where at 1013 hPa it selects 100 nm.
    keys = {"sheath_flow": "5 l/min", "smallest": "100 nm", "channels_per_decade": 23}
    thin, usual, warm = (
        first_step(parts(supply="tsi-3080", **keys)[0], *state)
        for state in ((900, 23), (1013, 23), (1013, 35))
    )
    assert thin == pytest.approx(826.84, rel=2e-3)
    assert usual == pytest.approx(826.84 * 1.0513 ** (3.989 / 2.3026), rel=2e-3)
    assert warm < usual - 5


@given(
    st.integers(0, 60),
    st.integers(0, 12),
    st.integers(0, 3),
    st.text("0123456789-.,e ", max_size=14),
)
def test_a_damaged_reply_ends_the_scan_or_leaves_it_valid_and_within_the_limit(
    tmp_path_factory, exchange, at, lost, gained
):
    keys = sizer("kerb", "dmps", "tsi-3010", "tsi-3080", max_voltage="5 kV", smallest="130 nm")
    station = make_station(tmp_path_factory.getbasetemp(), {"it": keys})
    dialogue = SizerDriver("dmps", station.instruments["it"].settings).poll(0)
    replies = HEALTHY | {b"DC\r": b"3.0,250", b"RMV\r": b"1,10,7.5,0,1013,23", b"SHV\r": b"10"}
    with pytest.raises((ProtocolError, StopIteration)) as end:
        step = next(dialogue)
        for number in count():
            command = getattr(step, "command", b"")
            assert not command[3:4].isdigit() or float(command[3:]) <= 5000
            reply = replies.get(command, b"OK")
            damaged = reply[:at] + gained.encode() + reply[at + lost :]
            taken = (
                number == exchange and getattr(step, "is_reply", None) and step.is_reply(damaged)
            )
            step = dialogue.send(damaged if taken else reply)
    if isinstance(end.value, StopIteration):
        swept = end.value.value
        state = (swept.temperature_c, swept.pressure_hpa)
        scan = Scan("it", 0, 1, swept.sizer, *state, swept.sweep, swept.counts)
        assert msgspec.json.decode(msgspec.json.encode(scan), type=Scan) == scan
