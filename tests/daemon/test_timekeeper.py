"""The rules for clocks in `kerbwatch.daemon.health`, on a computer whose true time is known."""

import os
from itertools import pairwise
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.daemon.health.timekeeper import CONFIRMATION_FILE, ClockState, Timekeeper
from kerbwatch.model.status import ClockTrust
from tests.support.times import DAY, HOUR, MINUTE, SECOND

T0 = 20_000 * DAY


class Cabin:
    def __init__(self, wrong_ms=0, synchronised=False, folder=Path("/absent")):
        self.true_ms, self._folder, self._state = T0, folder, ClockState()
        self.flagged_periods, self.readings = [], []
        self.boot(wrong_ms, synchronised)

    def now_ms(self):
        return self.true_ms + self.wrong_ms

    def steady_ms(self):
        return self.true_ms - self._booted_ms

    def is_synchronised(self):
        return self.synchronised

    def set(self, wrong_ms, synchronised=False):
        self.wrong_ms, self.synchronised = wrong_ms, synchronised

    def boot(self, wrong_ms=0, synchronised=False, off_ms=0):
        self.true_ms += off_ms
        self.computer, self._booted_ms = f"boot {self.true_ms}", self.true_ms - 20 * SECOND
        self.set(wrong_ms, synchronised)
        self.restart()

    def restart(self):
        self._state = msgspec.json.decode(msgspec.json.encode(self._state), type=ClockState)
        self.timekeeper = Timekeeper(
            self,
            self._state,
            "cabin",
            MINUTE,
            self._folder,
            lambda *m: self.flagged_periods.append(m),
        )

    def run(self, length_ms, step_ms=10 * SECOND):
        for _ in range(length_ms // step_ms):
            self.true_ms += step_ms
            is_flagged = self.timekeeper.trust is ClockTrust.WRONG
            self.readings.append((self.timekeeper.now_ms(), self.true_ms, is_flagged))
            self.timekeeper.update()

    def compare_with(self, others_wrong_ms=0, trip_ms=200, outranks=True, synchronised=False):
        ahead_ms = self.true_ms + others_wrong_ms - self.timekeeper.now_ms()
        trust = ClockTrust.SYNCHRONISED if synchronised else ClockTrust.CONFIRMED
        self.timekeeper.compare(ahead_ms - trip_ms // 2, ahead_ms + trip_ms // 2, trust, outranks)

    def errors(self):
        """Return the time error of each reading that is not flagged."""
        return [
            time_ms - true_ms
            for time_ms, true_ms, is_flagged in self.readings
            if not (is_flagged or any(a <= time_ms < b for a, b, _ in self.flagged_periods))
        ]

    def faults(self):
        return " | ".join(fault.text for fault in self.timekeeper.faults if fault.text)


@pytest.mark.parametrize("step_ms", [-T0, -HOUR, -2 * MINUTE, 2 * MINUTE, HOUR, 3650 * DAY])
def test_a_wrong_step_of_a_clock_that_was_right_costs_no_reading(step_ms):
    cabin = Cabin(synchronised=True)
    cabin.run(HOUR)
    cabin.set(step_ms)
    cabin.run(HOUR)
    cabin.restart()
    cabin.run(HOUR)
    assert (cabin.errors(), cabin.flagged_periods) == ([0] * 1080, [])
    assert "the time that is kept; synchronise it" in cabin.faults()


@pytest.mark.parametrize("wrong_ms", [-T0, -DAY])
def test_after_a_boot_in_the_past_readings_are_flagged_and_spoil_no_good_one(wrong_ms):
    cabin = Cabin(synchronised=True)
    cabin.run(2 * DAY, MINUTE)
    cabin.boot(wrong_ms, off_ms=HOUR)
    cabin.run(2 * DAY, MINUTE)  # by then the clock has passed the last good reading
    assert (cabin.timekeeper.trust, len(cabin.errors())) == (ClockTrust.WRONG, 2880)
    assert "the computer started with the time" in cabin.faults()
    cabin.set(0, synchronised=True)
    cabin.run(HOUR, MINUTE)
    assert cabin.errors() == [0] * (2880 + 59)
    times = [time_ms for time_ms, _, _ in cabin.readings]
    assert times == sorted(set(times))
    # So that they stay flagged when they are made anew from the raw bytes.
    flagged = (time_ms for time_ms, _, is_flagged in cabin.readings if is_flagged)
    assert all(any(a <= time_ms < b for a, b, _ in cabin.flagged_periods) for time_ms in flagged)


def test_a_first_boot_in_1970_is_flagged_until_somebody_sets_the_clock():
    cabin = Cabin(-T0)
    cabin.run(HOUR)
    cabin.set(0)
    cabin.run(HOUR)
    assert (cabin.errors(), cabin.timekeeper.trust) == ([0] * 359, ClockTrust.UNCONFIRMED)


@pytest.mark.parametrize(("wrong_ms", "counting"), [(-HOUR, 719), (HOUR, 359), (3650 * DAY, 719)])
def test_a_plausible_but_wrong_clock_is_flagged_back_to_its_boot_once_it_shows(wrong_ms, counting):
    cabin = Cabin(wrong_ms)
    cabin.run(2 * HOUR)
    cabin.set(0, synchronised=True)
    cabin.run(2 * HOUR)
    # An hour ahead, it has used up the times of the next hour.
    assert cabin.errors() == [0] * counting


def test_a_cabin_that_disagrees_is_flagged_from_its_last_agreement_until_the_next():
    cabin = Cabin()
    cabin.run(HOUR)
    cabin.compare_with()
    cabin.run(HOUR)
    cabin.compare_with(5 * MINUTE)
    cabin.run(HOUR)
    assert "its time was 5 min behind the station's" in cabin.faults()
    cabin.compare_with()
    cabin.run(HOUR)
    assert len(cabin.errors()) == 359 + 360


# At 200 ppm, the minute beyond the tolerance takes 83.3 hours, and 59 minutes take 205 days.
@pytest.mark.parametrize(("wrong_ms", "counting"), [(-2 * MINUTE, 240 - 84), (-HOUR, 0), (HOUR, 0)])
@pytest.mark.parametrize("server_is_its_own", [True, False])
def test_agreeing_with_another_wrong_clock_does_not_stand_against_a_time_server(
    wrong_ms, counting, server_is_its_own
):
    cabin = Cabin(wrong_ms)
    cabin.run(10 * DAY, HOUR)
    cabin.compare_with(wrong_ms)
    if server_is_its_own:
        cabin.set(0, synchronised=True)
        cabin.timekeeper.update()
    else:
        cabin.compare_with(synchronised=True)
    assert len(cabin.errors()) == counting


def test_times_that_a_time_server_confirmed_stay_valid_when_another_disagrees():
    cabin = Cabin()
    cabin.run(10 * DAY, HOUR)
    cabin.compare_with(synchronised=True)
    cabin.compare_with(HOUR, synchronised=True)
    assert (cabin.timekeeper.trust, len(cabin.errors())) == (ClockTrust.WRONG, 239)


@pytest.mark.parametrize("how", [{"outranks": False}, {"trip_ms": 10 * MINUTE}])
def test_a_less_trusted_clock_or_a_slow_answer_flags_nothing(how):
    cabin = Cabin(synchronised=True)
    cabin.run(HOUR)
    cabin.compare_with(5 * MINUTE, **how)
    assert (cabin.flagged_periods, cabin.timekeeper.trust) == ([], ClockTrust.SYNCHRONISED)


def test_a_step_that_another_computer_confirms_is_followed():
    cabin = Cabin(-HOUR)
    cabin.compare_with(-HOUR)
    cabin.set(0)
    cabin.run(MINUTE)
    cabin.compare_with()
    cabin.run(MINUTE)
    assert cabin.errors() == [0] * 6


def test_an_operator_can_confirm_a_clock_that_nothing_else_confirms(tmp_path):
    cabin = Cabin(3650 * DAY, folder=tmp_path)
    cabin.run(HOUR)
    cabin.boot(off_ms=MINUTE)
    cabin.run(HOUR)
    assert cabin.timekeeper.trust is ClockTrust.WRONG
    (tmp_path / CONFIRMATION_FILE).touch()
    os.utime(tmp_path / CONFIRMATION_FILE, (cabin.true_ms / 1000,) * 2)
    cabin.run(HOUR)
    assert (cabin.errors(), cabin.timekeeper.trust) == ([0] * 359, ClockTrust.CONFIRMED)


def test_a_small_step_back_is_made_up_at_a_millisecond_a_second():
    cabin = Cabin(5 * SECOND)
    cabin.run(MINUTE)
    cabin.set(0)
    cabin.run(2 * HOUR, SECOND)
    assert "set back by 5 s" in cabin.faults()
    gaps = {b[0] - a[0] for a, b in pairwise(cabin.readings[6:])}
    assert (gaps, cabin.flagged_periods) == ({999, 1000}, [])
    assert abs(cabin.errors()[5010]) <= 2


WRONGS = st.sampled_from([-T0, -DAY, -HOUR, -2 * MINUTE, 0, 2 * MINUTE, HOUR, 3650 * DAY])


@given(st.lists(st.tuples(st.booleans(), WRONGS, st.booleans(), st.integers(1, 90)), max_size=8))
def test_where_each_fault_ends_in_synchronising_no_wrong_time_counts(faults):
    cabin = Cabin(synchronised=True)
    cabin.run(MINUTE)
    for is_boot, wrong_ms, is_killed, minutes in faults:
        cabin.boot(wrong_ms, off_ms=3 * MINUTE) if is_boot else cabin.set(wrong_ms)
        cabin.run(minutes * MINUTE, MINUTE)
        if is_killed:
            cabin.restart()
        cabin.set(0, synchronised=True)
        cabin.run(MINUTE)
    assert max(map(abs, cabin.errors())) <= MINUTE
    assert cabin.timekeeper.now_ms() - cabin.true_ms == pytest.approx(0, abs=MINUTE)


def test_the_real_clock_is_followed_to_the_millisecond(tmp_path):
    clock = SystemClock()
    timekeeper = Timekeeper(clock, ClockState(), "here", MINUTE, tmp_path)
    before_ms, own_ms, after_ms = clock.now_ms(), timekeeper.now_ms(), clock.now_ms()
    assert before_ms - 3 <= own_ms <= after_ms + 3
    assert timekeeper.trust in (ClockTrust.UNCONFIRMED, ClockTrust.SYNCHRONISED)
