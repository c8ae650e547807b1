"""Every parser on its simulator's bytes: split anywhere, and with one frame damaged."""

from functools import cache
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbwatch.drivers.catalogue import driver_for
from kerbwatch.drivers.framing import LONGEST_MESSAGE
from kerbwatch.drivers.runtime.capture import decode_capture
from kerbwatch.drivers.runtime.conversation import pick_reply
from kerbwatch.drivers.runtime.replay import Replay
from kerbwatch.model.flags import is_valid
from kerbwatch.model.readings import Reading, Series
from kerbwatch.simulation.catalogue import device_for
from kerbwatch.simulation.street import Street
from tests.support import transcripts
from tests.support.models import DISTINCT, SETUPS, setup
from tests.support.sessions import NOON_MS
from tests.support.stations import make_station

each_parser = pytest.mark.parametrize("name", DISTINCT)
quick = settings(max_examples=40)
# These have a checksum, so a changed byte cannot pass for another value.
CHECKED = ["thermo-42i", "thermo-48i", "thermo-49i", "ecophysics-cld700", "bayern-hessen"]
CHECKED += ["gill-windsonic", "gill-windmaster", "nmea-mwv", "vaisala-wxt", "generic-modbus"]
CHECKED += ["palas-fidas"]
NASTY = [b"nan", b"inf", b"1e999", b",,", b"\x02", b"\x03", b"\x06", b"\r", b"\n", b"-", b"<", b"|"]
garbage = st.lists(st.sampled_from(NASTY) | st.binary(max_size=8), min_size=1, max_size=6).map(
    b"".join
)


@cache
def recording(name):
    """The instrument, and the raw records of a few readings from its simulator."""
    with TemporaryDirectory() as folder:
        keys = {"interval": "30 s" if name == "thermo-maap" else "1 min", "settling": "0 s"}
        instrument = make_station(Path(folder), {"it": setup(name, **keys)}).instruments["it"]
    driver, device = driver_for(instrument), device_for(instrument, Street(), "kerbside", 1)
    framer, records = driver.framer(), [(NOON_MS, "opened", b"")]

    def receive(data, time_ms):
        if data:
            records.append((time_ms, "received", data))
        return framer.feed(data)

    def run(dialogue, time_ms):
        reply = None
        with pytest.raises(StopIteration):
            while ask := dialogue.send(reply):
                records.append((time_ms, "sent", ask.command))
                frames = receive(device.receive(ask.command, time_ms / 1000), time_ms)
                reply = pick_reply(driver, ask, frames, time_ms)

    run(driver.initialise_and_identify(), NOON_MS)
    for slot in range(1, 14 if name == "thermo-maap" else 7):
        time_ms = NOON_MS + slot * instrument.interval_ms
        if not driver.streams:
            records.append((time_ms, "polled", b""))
        for frame in receive(device.emit(time_ms / 1000), time_ms):
            driver.handle_unsolicited_frame(frame, time_ms)
        if not driver.streams:
            run(driver.poll(time_ms), time_ms)
    return instrument, records


def readings(instrument, records):
    replay = Replay(instrument)
    return [one for one in (*replay.feed(records), *replay.finish()) if isinstance(one, Reading)]


@cache
def undamaged_readings(name):
    return readings(*recording(name))


def received(records):
    """Where the bytes of polls and streams stand, leaving out those of the initialisation."""
    return [at for at, one in enumerate(records) if one[1] == "received" and one[0] > NOON_MS]


def cut(records, cuts_of):
    return [
        (time_ms, kind, data[start:end])
        for time_ms, kind, data in records
        for start, end in pairwise([0, *(cuts_of(data) if kind == "received" else ()), len(data)])
    ]


def damaged(name, at, change):
    """The usable values that were lost, and those that are new, when one frame is changed."""
    instrument, records = recording(name)
    time_ms, kind, data = records[at]
    changed = [*records[:at], (time_ms, kind, change(data)), *records[at + 1 :]]
    after = readings(instrument, changed)
    if after:
        Series.of("it", 1, after)
    assert all(abs(value) <= 1e30 for one in after for value in one.values.values())
    names = sorted(set(instrument.quantities) - {"precipitation"})  # which spans two polls
    before, after = (
        {
            tuple(r.values.get(n) for n in names)
            for r in some
            if is_valid(set(r.flags) - {"over_range"})
        }
        for some in (undamaged_readings(name), after)
    )
    return before - after, after - before


@each_parser
def test_bytes_fed_singly_give_what_they_give_whole(name):
    instrument, records = recording(name)
    whole = readings(instrument, records)
    assert len(whole) >= 5
    assert readings(instrument, cut(records, lambda data: range(1, len(data)))) == whole


@each_parser
@quick
@given(random=st.randoms(use_true_random=True))
def test_random_pieces_give_what_they_give_whole(name, random):
    instrument, records = recording(name)
    pieces = cut(records, lambda data: sorted(random.choices(range(len(data)), k=3)))
    assert readings(instrument, pieces) == undamaged_readings(name)


@each_parser
@quick
@given(data=st.data(), junk=garbage)
def test_frames_do_not_depend_on_the_split_even_among_garbage(name, data, junk):
    instrument, records = recording(name)
    stream = b"".join(records[at][2] for at in received(records)[:6])
    start, end = sorted(data.draw(st.tuples(*[st.integers(0, len(stream))] * 2)))
    stream = stream[:start] + junk + stream[end:] + stream
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=8)))

    def frames(cuts):
        framer = driver_for(instrument).framer()
        return [f for a, b in pairwise([0, *cuts, len(stream)]) for f in framer.feed(stream[a:b])]

    assert frames(cuts) == frames([]) == frames(range(1, len(stream)))
    samples, _ = decode_capture(driver_for(instrument), stream)
    assert all(abs(value) <= 1e30 for sample in samples for value in sample.values.values())


@each_parser
@quick
@given(data=st.data(), junk=garbage | st.just(b""))
def test_garbage_or_a_cut_inside_a_frame_costs_only_that_reading(name, data, junk):
    _, records = recording(name)
    at = data.draw(st.sampled_from(received(records)))
    body = len(records[at][2].rstrip(b"\r\n\0"))
    start, end = sorted(data.draw(st.tuples(*[st.integers(0, body)] * 2)))
    lost, new = damaged(name, at, lambda frame: frame[:start] + junk + frame[end:])
    assert len(lost) <= 1
    assert len(new) <= 1


@each_parser
@quick
@given(data=st.data())
def test_a_frame_that_has_lost_its_end_does_not_cost_the_next(name, data):
    instrument, records = recording(name)
    at = data.draw(st.sampled_from(received(records)))
    kept = data.draw(st.integers(0, len(records[at][2]) - 1))
    lost, _ = damaged(name, at, lambda frame: frame[:kept])
    # A broker delivers whole messages, and only the link's own mark divides them.
    assert len(lost) <= (2 if instrument.model.name == "generic-mqtt" else 1)


@pytest.mark.parametrize("name", CHECKED)
@quick
@given(data=st.data(), bit=st.integers(0, 6))
def test_a_changed_bit_never_gives_another_value_where_there_is_a_checksum(name, data, bit):
    _, records = recording(name)
    at = data.draw(st.sampled_from(received(records)))
    where = data.draw(st.integers(0, len(records[at][2]) - 1))
    lost, new = damaged(
        name, at, lambda f: f[:where] + bytes([f[where] ^ 1 << bit]) + f[where + 1 :]
    )
    assert (len(lost) <= 1, new) == (True, set())


@each_parser
@pytest.mark.parametrize("filler", [b"9", b"\x04\x01 0000"])
def test_an_endless_line_is_not_held_and_costs_only_its_own_reading(name, filler):
    instrument, records = recording(name)
    at = received(records)[2]
    frame, framer = records[at][2], driver_for(instrument).framer()
    framer.feed(frame[:5])
    for _ in range(150):
        framer.feed(filler * (1000 // len(filler)))
    held = sum(len(value) for value in vars(framer).values() if isinstance(value, bytes))
    assert held < (LONGEST_MESSAGE if instrument.model.line is None else 4096) + 100
    lost, new = damaged(name, at, lambda frame: frame[:5] + filler * 70_000 + frame[5:])
    assert (len(lost) <= 1, new) == (True, set())


NOT_DRIVEN = [
    bytes.fromhex("02 00 01 03 05 32 3F 80 00 00 89 04"),  # Serinus, binary
    b"\x02AC320407\x03",  # Environnement SA, Mode 4
    b"\x02CO12040B\x03",
    b"\x02AC32090A\x03",
    bytes.fromhex("01 30 31 30 31 30 30 52 30 30 31 02 36 30 03"),  # Horiba
    b"\x01010100A024\x02145\x03",
    b"\x0210,4095,u\x03",  # Spellman
    b"\x0210,$,c\x03",
    b"Z,5,0,12,0,0,0,12,182,518,641,896,887,871\r",  # a 3786 that is ramping
    b"$WIXDR,C,23.3,C,0,H,50.1,P,0,P,1009.5,H,0*75\r\n",  # a WXT in NMEA mode
]


@pytest.mark.parametrize("name", DISTINCT)
def test_frames_of_protocols_that_have_no_driver_are_never_a_reading(name):
    for frame in NOT_DRIVEN:
        samples, _ = decode_capture(transcripts.driver(**SETUPS[name]), frame)
        assert samples == []
