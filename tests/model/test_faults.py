import logging
from types import SimpleNamespace

import pytest

from kerbwatch.model import faults
from kerbwatch.model.faults import Fault, Heartbeat


@pytest.fixture
def now(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    clock = SimpleNamespace(s=1000.0)
    monkeypatch.setattr(faults, "time", SimpleNamespace(monotonic=lambda: clock.s))
    return clock


def test_a_lasting_fault_is_logged_when_it_starts_and_when_it_ends(now, caplog):
    fault = Fault("cpc", "it is back")
    for _ in range(1000):
        now.s += 1
        fault.raise_("no reply")
    fault.clear()
    fault.clear()
    assert caplog.messages == ["cpc: no reply", "cpc: it is back"]


def test_a_fault_that_comes_and_goes_counts_as_one(now, caplog):
    fault = Fault("cpc", "it is back")
    for _ in range(1000):
        now.s += 1
        fault.raise_("garbage")
        fault.clear()
    assert (len(caplog.messages), fault.intermittent_text) == (6, "garbage")
    now.s += 301
    fault.clear()
    fault.raise_("garbage")
    assert caplog.messages[6:] == ["cpc: it is back, after 1000 spells", "cpc: garbage"]


def test_a_fault_whose_text_keeps_changing_cannot_flood_the_log(now, caplog):
    fault = Fault("cpc", "")
    for number in range(1000):
        fault.raise_(f"frame {number} is bad")
    assert (len(caplog.messages), fault.text) == (20, "frame 999 is bad")


def test_a_pulse_is_overdue_unless_it_beats_or_is_excused(now):
    pulse = Heartbeat("loop", 10)
    now.s += 11
    assert (pulse.is_overdue(), pulse.is_overdue(excused_at=now.s - 9)) == (True, False)
    pulse.beat()
    assert not pulse.is_overdue()
