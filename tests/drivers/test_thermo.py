import re

import pytest

from kerbwatch.drivers.framing import Framer
from kerbwatch.drivers.gas import clink
from kerbwatch.drivers.gas.thermo import Settings, Thermo
from kerbwatch.drivers.protocol import ProtocolError
from tests.support.transcripts import play


@pytest.fixture
def captured(reference):
    """The capture's replies as they were on the wire; the file has lost each closing <CR>."""
    data = (reference / "captures/thermo-49i/clink-replies.txt").read_bytes()
    replies = re.findall(rb"(?s)[^\n].*?\*(?:\nsum [0-9a-f]{4})?(?=\n|\Z)", data)
    assert b"".join(replies).replace(b"\n", b"") == data.replace(b"\n", b"")
    return Framer(b"\r").feed(b"\r".join(replies) + b"\r")


def test_every_captured_reply_passes(captured):
    texts = [clink.reply_text(frame) for frame in captured]
    assert (sum(b"\nsum " in frame for frame in captured), len(texts)) == (107, 110)
    assert {"flags 0D800500", "o3 coef 1.004", "o3 bkg  0.0 ppb", "date 07-28-21"} <= set(texts)


def test_every_captured_sum_catches_a_changed_byte(captured):
    for frame in (frame for frame in captured if b"\nsum " in frame):
        with pytest.raises(ProtocolError, match="checksum"):
            clink.reply_text(frame[:2] + bytes([frame[2] ^ 1]) + frame[3:])


def test_captured_refusals_and_merged_commands_are_no_data(captured):
    def starting(text):
        return next(frame for frame in captured if frame.startswith(text))

    with pytest.raises(clink.Refused, match="bad cmd"):
        clink.reply_data("lr", starting(b"lr bad"))
    with pytest.raises(clink.Refused, match="wrong settings"):
        clink.reply_data("high o3 coef", starting(b"high o3"))
    is_reply = next(clink.query(49, "flags")).is_reply
    assert is_reply(starting(b"flags 0D"))
    assert not is_reply(starting(b"flagslrec"))


def test_the_address_is_one_raw_byte():
    assert clink.request(49, "flags") == bytes.fromhex("B1 66 6C 61 67 73 0D")
    assert clink.request(0, "co") == b"co\r"


@pytest.mark.parametrize(
    "frame",
    [
        b"set format 01 ok",
        b"set format 01 ok\nsum 0570",
        b"\x00\x80set format 01 ok\x80sum 0570\xff",
    ],
)
def test_a_reply_may_end_in_several_ways(frame):
    assert clink.reply_text(frame) == "set format 01 ok"


def greeted(flow=b"flow 0.608 l/m\r", **settings):
    driver = Thermo("thermo-48i", Settings(**settings))
    transcript = [
        (b"\xb0mode\r", b"mode remote\r"),
        (b"\xb0program no\r", b""),
        (b"\xb0flow\r", flow),
        (b"\xb0flags\r", b"flags 0D800500*\nsum 03f8\r"),
    ]
    assert play(driver, driver.initialise_and_identify(), transcript) == "Thermo CO analyser"
    return driver


def polled(driver, co=b"5057E-4 ppm", gas=b"sample", mode=b"local", flow=b"0.608 l/m"):
    transcript = [
        (b"\xb0co\r", b"co %s\r" % co),
        (b"\xb0gas mode\r", b"gas mode %s\r" % gas),
        (b"\xb0mode\r", b"mode %s\r" % mode),
        (b"\xb0flags\r", b"flags 0D800500*\nsum 03f8\r"),
        *([(b"\xb0flow\r", b"flow %s\r" % flow)] if flow else []),
    ]
    return play(driver, driver.poll(0), transcript)


def test_a_poll_gives_co_in_milligrams():
    sample = polled(greeted())
    expected = {"co": 0.5057 * 1.1644, "status_word": 0x0D800500, "sample_flow": 0.608}
    assert (sample.values, sample.flags) == (pytest.approx(expected, rel=5e-5), set())


@pytest.mark.parametrize(
    ("state", "flag"),
    [
        ({"gas": b"zero"}, "zero"),
        ({"gas": b"span"}, "span"),
        ({"gas": b"level 1"}, "calibration"),
        ({"mode": b"service"}, "service"),
        ({"flow": b"0.000 l/m"}, "sample_flow"),
    ],
)
def test_the_analysers_state_becomes_a_flag(state, flag):
    assert polled(greeted(), **state).flags == {flag}


def test_an_analyser_without_a_flow_command_is_not_asked_again():
    assert "sample_flow" not in polled(greeted(flow=b"flow bad cmd\r"), flow=None).values


def test_a_mass_unit_needs_its_reference_temperature():
    with pytest.raises(ProtocolError, match="mass_reference"):
        polled(greeted(), co=b"1.000E+00 mg/m3")
    sample = polled(greeted(mass_reference_kelvin=273.15), co=b"1.000E+00 mg/m\xfc")
    assert sample.values["co"] == pytest.approx(273.15 / 293.15)
