"""Bad messages, and blocks in any order."""

import json
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import aiomqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.daemon.mqtt.messages import blocks_topic
from kerbwatch.daemon.processor.receiver import Receiver
from kerbwatch.daemon.processor.rolling import Rolling
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import make_station
from tests.support.times import DAY, HOUR, T0

NOW = T0 + DAY + 60_000


def series(hour=0, instrument="it", **keys):
    own = {"span_ms": HOUR, "time_ms": [T0 + hour * HOUR], "values": {"nox": [1]}, "flags": [[]]}
    return {"instrument": instrument, **own, **keys}


def block(number, *parts, **keys):
    head = {"format": 1, "simulated": False, "site": "kerb", "journal": "j", "oldest": 1}
    return head | {"number": number, "series": list(parts or [series(number)])} | keys


class Inbox:
    def __init__(self, bench, station):
        self.bench, self.store, self._station = bench, bench.store, station
        self.receiver = Receiver(bench.store, station, bench.rolling.ingester)

    def receive(self, *messages, site="kerb"):
        """Store the messages, and return the receipt for the kerb's journal "j", if any."""
        payloads = [m if isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
        topic = blocks_topic(self._station, site)
        received = [aiomqtt.Message(topic, payload, 0, False, 0, None) for payload in payloads]
        receipts = self.store.transact(self.receiver.store_messages, received, NOW, True)
        return receipts.get(("kerb", "j"))

    def stored(self):
        rows = (one for *_, one in self.store.readings_after(0))
        return sorted((one.instrument, (ms - T0) // HOUR) for one in rows for ms in one.time_ms)

    def reasons(self):
        return [reason for (reason,) in self.store.sql.execute("SELECT reason FROM set_aside")]


@contextmanager
def open_inbox():
    with TemporaryDirectory() as folder:
        station = make_station(Path(folder), analysis=HOURLY)
        with open_bench(station) as bench:
            yield Inbox(bench, station)


@pytest.fixture
def inbox():
    with open_inbox() as one:
        yield one


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "truncated"),
        (b"[" * 500_000, "recursion|truncated"),
        (b'{"x":' + b'{"x":' * 100_000 + b"1" + b"}" * 100_001, "recursion"),
        (b" " * 1_000_001, "larger than 1000000 bytes"),
        (b"7", "Expected `object`"),
        (block(-1), "number"),
        (block(1, format=2), "format 2, from a newer kerbwatch"),
        (block(1, series(span_ms=300 * DAY)), "last too long"),
        (block(1, series(values={"nox": [1e300]})), "in the series of block 1"),
        (block(1) | {"series": 5}, "in the series of block 1"),
        (block(1, marks=[{"from_ms": 1, "to_ms": 2}] * 101), "over 100"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_counted_and_the_next_one_is_taken(inbox, message, reason):
    assert inbox.receive(message, block(1)) == 1
    (stored_reason,) = inbox.reasons()
    assert any(one in stored_reason for one in reason.split("|"))
    assert (inbox.stored(), inbox.store.count_quarantined("messages")) == ([("it", 1)], 1)


def test_a_message_of_an_unknown_site_is_quarantined(inbox):
    inbox.receive(block(1, site="park"), site="park")
    assert (inbox.stored(), "no such site" in inbox.reasons()[0]) == ([], True)


def test_a_bad_block_that_is_sent_again_has_its_valid_parts_stored_and_gets_its_receipt(inbox):
    bad = block(1, series(1, "good"), series(1, "bad", values={"No Name": [1]}))
    assert inbox.receive([bad, block(2)]) == 0
    assert inbox.receive([bad, block(2)]) == 2
    assert (inbox.stored(), len(inbox.reasons())) == ([("good", 1), ("it", 2)], 1)


@pytest.mark.parametrize("keys", [{"format": 2}, {"whole": 1, "series": [series(span_ms=0)]}])
def test_a_newer_format_or_a_bad_part_of_a_command_never_gets_a_receipt(inbox, keys):
    assert [inbox.receive(block(1) | keys) for _ in range(3)] == [None] * 3


def test_a_block_that_cannot_be_stored_takes_no_other_with_it(inbox, monkeypatch):
    add = inbox.store.add_series
    monkeypatch.setattr(
        inbox.store, "add_series", lambda s, one, r: add(s, one, r // (one.instrument != "poison"))
    )
    blocks = [block(1), block(2, series(2, "poison")), block(3)]
    assert [inbox.receive(blocks), inbox.receive(blocks)] == [1, 3]
    assert inbox.stored() == [("it", 1), ("it", 3)]
    assert "ZeroDivisionError" in inbox.reasons()[0]


def test_what_is_quarantined_stays_within_its_limits(inbox):
    inbox.receive(*[b"x" * 5000] * 1200)
    sizes = inbox.store.sql.execute("SELECT count(*), max(length(item)) FROM set_aside").fetchone()
    assert (sizes, inbox.store.count_quarantined("messages")) == ((1000, 2000), 1200)


def test_a_reading_from_the_far_future_closes_nothing_and_never_counts(inbox):
    bench, future = inbox.bench, 24 * 3650
    bench.add_a_day()
    before = bench.window()
    inbox.receive(block(1, series(future), journal="k"))
    bench.compute_all()
    track = bench.rolling.factors_key("main", DAY)
    assert bench.store.newest_result(track) == before
    bench.compute_all(T0 + (future + 2) * HOUR)
    means = bench.store.newest_result(bench.rolling.means_key("kerb", "it"))
    assert (means.flags, means.means["nox"].value) == (["clock"], None)
    # Nor does a processor's clock that was there for a moment hide the present.
    assert bench.store.newest_result(track, NOW) == before
    assert [r.result for r in bench.store.revisions_after(0, 10**6, NOW) if r.is_newest].count(
        before
    )


def test_a_result_that_cannot_be_computed_stops_no_other(inbox, monkeypatch):
    increments = Rolling._compute_increments

    def failing(self, street, run):
        increments(self, street, run)
        assert T0 + 5 * HOUR not in run

    monkeypatch.setattr(Rolling, "_compute_increments", failing)
    inbox.bench.add_a_day()
    assert list(inbox.bench.increments("nox")) == [hour for hour in range(24) if hour != 5]
    assert "increments of main at 2008-05-01T05:00:00Z cannot" in inbox.bench.rolling.fault.text


@given(st.lists(st.lists(st.tuples(st.integers(1, 12), st.sampled_from([1, 1, 1, 4, 7])))))
def test_in_any_order_each_block_is_stored_once_and_the_receipt_has_no_hole(messages):
    seen, given_up = set(), 0
    with open_inbox() as inbox:
        for message in filter(None, messages):
            receipt = inbox.receive([block(number, oldest=oldest) for number, oldest in message])
            for number, oldest in message:
                given_up = max(given_up, min(oldest, number) - 1)
                seen |= {number} if number > given_up else set()
            assert receipt == min(set(range(given_up + 1, 14)) - seen) - 1
        assert inbox.stored() == [("it", number) for number in sorted(seen)]


@given(st.data())
def test_no_damage_to_a_message_raises(data):
    text = bytearray(json.dumps([block(1), block(2, marks=[{"from_ms": 1, "to_ms": 2}])]).encode())
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text) - 1))
        text[at : at + data.draw(st.integers(0, 9))] = data.draw(
            st.sampled_from([b"", b"[", b'"', b"null", b"9" * 30, b"\xff", b"-"])
        )
    with open_inbox() as inbox:
        inbox.receive(bytes(text), bytes(text), block(9, series(9, "last"), journal="k"))
        assert ("last", 9) in inbox.stored()
