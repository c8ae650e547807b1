from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.drivers import clink, gill, teledyne, tsi_cpc
from kerbwatch.drivers.framing import LONGEST_FRAME, Framer, MarkedFramer
from kerbwatch.drivers.protocol import ProtocolError

FRAMERS = {
    "terminated": (lambda: Framer(b"\r"), b"\rOK\r", b"OK"),
    "marked": (lambda: MarkedFramer(b"\x02", b"\x03", 2), b"\x02Q,\x037D\r\n", b"\x02Q,\x037D"),
}
PARTS = [b"\x02", b"\x03", b"\r", b"\n", b"A", b"1,", b"x" * (LONGEST_FRAME - 2)]
streams = st.lists(st.sampled_from(PARTS) | st.binary(max_size=3), max_size=25).map(b"".join)


def fed(framer, pieces):
    return [frame for piece in pieces for frame in framer.feed(piece)]


@pytest.mark.parametrize("kind", FRAMERS)
@given(stream=streams, data=st.data())
def test_frames_do_not_depend_on_how_the_stream_was_split(kind, stream, data):
    make = FRAMERS[kind][0]
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=8)))
    pieces = [stream[start:end] for start, end in pairwise([0, *cuts, len(stream)])]
    whole = fed(make(), [stream])
    assert fed(make(), pieces) == whole
    assert fed(make(), [stream[at : at + 1] for at in range(len(stream))]) == whole


@pytest.mark.parametrize("kind", FRAMERS)
@given(garbage=streams)
def test_garbage_costs_no_later_frame(kind, garbage):
    make, good, frame = FRAMERS[kind]
    assert fed(make(), [garbage, good])[-1] == frame


@pytest.mark.parametrize("kind", FRAMERS)
def test_an_endless_line_is_dropped_and_not_held(kind):
    make, good, frame = FRAMERS[kind]
    framer = make()
    assert fed(framer, [b"\x02", *[b"9" * 1000] * 1000]) == []
    assert len(framer._pending) <= LONGEST_FRAME + 3
    assert framer.feed(good) == [frame]


def _gill(frame):
    body = frame[1:-3]  # a right checksum, so that the damage reaches the fields
    checksum = 0
    for byte in body:
        checksum ^= byte
    return gill.GillSonic("", gill.Settings()).hear(b"\x02%s\x03%02X" % (body, checksum), 0)


def _teledyne(frame):
    driver = teledyne.Teledyne200("", teledyne.Settings())
    driver.hear(frame, 0)
    return driver._concentration("nox", frame)


PARSERS = {
    "gill": (_gill, b"\x02A,325,009.31,M,+344.00,+020.63,60,\x0303"),
    "teledyne": (_teledyne, b"T 194:11:29 0200 NOX=41.7 PPB\r"),
    "thermo": (lambda frame: clink.reply_data("flags", frame), b"flags 0D800500*\nsum 03f8"),
    "tsi": (
        lambda frame: tsi_cpc.parse_rall(frame, tsi_cpc.Settings()),
        b"3.15E+01,0000,39.0,14.0,40.0,33.0,98.8,54.9,0.054,31,FULL (2475)",
    ),
}


@pytest.mark.parametrize("maker", PARSERS)
@given(
    at=st.integers(0, 64),
    lost=st.integers(0, 20),
    gained=st.binary(max_size=4) | st.sampled_from([b"nan", b"inf", b"1e999", b",,", b"M,"]),
)
def test_a_damaged_frame_gives_finite_values_or_a_protocol_error(maker, at, lost, gained):
    parse, good = PARSERS[maker]
    with suppress(ProtocolError):
        outcome = parse(good[:at] + gained + good[at + lost :])
        values = (
            [outcome] if isinstance(outcome, float) else getattr(outcome, "values", {}).values()
        )
        assert all(abs(value) <= 1e30 for value in values)
