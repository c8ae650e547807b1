"""What the entries of the site log do to the stored data."""

import secrets
import sqlite3
from contextlib import contextmanager

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.processor.reminders import Reminders
from kerbwatch.daemon.store.capture import site_capture
from kerbwatch.daemon.store.log import SiteLog
from kerbwatch.daemon.store.results import Stage
from kerbwatch.model import log
from kerbwatch.model.amendments import Period, PeriodFlag, Replacement
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.log_words import describe
from kerbwatch.model.readings import Series
from kerbwatch.model.results import Identity
from kerbwatch.model.time import LAST_TIME_MS
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import instrument, make_station
from tests.support.times import DAY, HOUR, MINUTE, T0

SCALE = log.Scaling(0, LAST_TIME_MS)
CYLINDER = {"gas": {"co": "10 mg/m3"}, "uncertainty": "2 %", "expires": "2030-01-01"}
CHECK = {"at": "02:00", "span": "10 min", "cylinder": "c1", "span_limit": "30 %"}


def at(hour):
    return T0 + round(hour * HOUR)


def station_with(folder, cylinder=None, **keys):
    analysers = {
        "it": instrument("kerb", "thermo-48i", **{"check": CHECK, **keys}),
        "far": instrument("roof", "thermo-48i", check=CHECK),
    }
    tables = {"analysis": HOURLY, "station": {"name": "s"}}
    return make_station(folder, analysers, **tables, **{"cylinders.c1": cylinder or CYLINDER})


class Street:
    """A day on which the kerbside's CO analyser reads 4 mg/m3, and the background's 1."""

    def __init__(self, bench, hours):
        self.bench, self.store = bench, bench.store
        bench.add_readings("kerb", T0, co=[4.0] * hours)
        bench.add_readings("roof", T0, instrument="far", co=[1.0] * 24)
        bench.add_readings("kerb", T0, instrument="gas", nox=[110.0] * 24)
        bench.add_readings("roof", T0, instrument="far-gas", nox=[10.0] * 24)

    def send(self, site="kerb", **parts):
        self.bench.ingest(Block(1, False, site, secrets.token_hex(8), 1, 1, **parts))

    def enter(self, action, hour=0, name="it", site="kerb"):
        time_ms = None if isinstance(action, Period) else at(hour)
        entry = log.LogEntry.by("T", action, name, "", at(30), time_ms)
        self.send(site, log=[entry])
        return entry

    def undo(self, entry):
        self.enter(log.Undo(entry.id))

    def span(self, hour, reading, name="it", site="kerb"):
        responses = {"co": Response(reading, 10.0, 3.0)}
        self.send(site, checks=[Check(name, at(hour), "span", responses, 9, cylinder="c1")])

    def co(self):
        """The kerbside's means by hour, as the increments have them."""
        self.bench.compute_all()
        return {int(hour): round(v + 1, 6) for hour, v in self.bench.increments("co").items()}

    def results(self):
        self.bench.compute_all()
        query = (
            "SELECT stage, place, source, length_ms, time_ms, result FROM results WHERE stage != ?"
        )
        return {row[:-1]: row[-1] for row in self.store.sql.execute(query, (Stage.RECORDS,))}

    def texts(self, kind):
        entries = SiteLog(self.store).entries()
        return [describe(one.entry) for one in entries if one.entry.kind == kind]

    def warnings(self, hour=30):
        reminders = Reminders(self.store, self.bench.rolling.ingester.editor)
        reminders.refresh(at(hour))
        return {fault.subject: fault.text for fault in reminders.faults()}


@contextmanager
def open_street(station, hours=24):
    with open_bench(station) as bench:
        yield Street(bench, hours)


@pytest.fixture
def street(tmp_path):
    with open_street(station_with(tmp_path)) as street:
        yield street


def test_checks_change_nothing_until_they_are_applied_and_undoing_restores_every_result(street):
    street.span(2, 10.0)
    street.span(12, 8.0)
    before = street.results()
    assert set(street.co().values()) == {4}
    entry = street.enter(SCALE)
    assert [street.co()[hour] for hour in (0, 7, 20)] == [4, round(4 / 0.9, 6), 5]
    street.undo(entry)
    assert street.results() == before


def test_undoing_a_later_scaling_brings_back_the_earlier(street):
    street.span(2, 8.0)
    street.enter(SCALE)
    first = street.results()
    street.span(12, 10.0)
    second = street.enter(SCALE)
    assert street.co()[20] == 4
    street.undo(second)
    assert street.results() == first


def test_with_apply_each_check_is_used_at_once_and_a_restart_adds_nothing(tmp_path):
    station = station_with(tmp_path, check=CHECK | {"apply": True})
    with open_street(station) as street:
        street.span(2, 8.0)
        assert street.co()[20] == 5
        street.span(12, 5.0)
        assert set(street.co()) == {0, 1}
        street.enter(log.Discard(at(12), at(13)))
        assert street.co()[20] == 5
        count = len(street.texts("scaling"))
    with open_bench(station) as bench:
        assert len(SiteLog(bench.store).of_kind(log.Scaling)) == count == 3


def test_a_visit_that_is_logged_later_ends_the_last_checks_correction(street):
    street.span(2, 8.0)
    street.enter(SCALE)
    street.enter(log.Swap("SN 2"), hour=10)
    assert [street.co()[hour] for hour in (9, 10)] == [5, 4]


def test_what_is_read_during_a_visit_counts_before_it_unless_it_is_as_left(street):
    street.enter(log.Maintenance(at(10), at(14)))
    street.enter(log.Calibration(span={"co": 8.0}, span_gas={"co": 10.0}), hour=10.5)
    as_left = log.Calibration(span={"co": 12.5}, span_gas={"co": 10.0}, is_as_left=True)
    street.enter(as_left, hour=11.5)
    street.span(11.75, 0.0)  # the automatic check came while the inlet was off
    street.enter(log.MaintenanceEnd(), hour=12)
    street.enter(SCALE)
    assert street.co() == dict.fromkeys(range(10), 5) | dict.fromkeys(range(12, 24), 3.2)


@pytest.mark.parametrize("visit", [log.Swap("SN 2"), log.Maintenance(at(9), at(10), False)])
def test_what_is_found_at_the_very_time_of_a_visit_counts_before_it(street, visit):
    street.enter(log.Calibration(span={"co": 8.0}, span_gas={"co": 10.0}), hour=10)
    street.enter(visit, hour=10)
    street.enter(SCALE)
    assert [street.co()[hour] for hour in (8, 10)] == [5, 4]
    assert "not corrected since 2008-05-01T10:00:00Z" in street.warnings()['calibration of "it"']


def test_undoing_a_calibration_takes_it_out_of_what_was_applied(street):
    street.span(2, 8.0)
    wrong = street.enter(log.Calibration(span={"co": 5.0}, span_gas={"co": 10.0}), hour=10)
    street.enter(SCALE)
    assert set(street.co()) == {0, 1}
    assert "left out" in street.warnings(20)['calibration of "it"']
    street.span(40, 10.0)  # it came after the checks were applied, and stays unapplied
    street.undo(wrong)
    assert street.co() == dict.fromkeys(range(24), 5)
    assert street.warnings(20) == {}


def test_a_flag_that_was_held_back_can_be_withdrawn(street):
    ratification = street.enter(log.Ratification(at(0), at(12)))
    for remove in (False, True):
        street.send(marks=[PeriodFlag(at(3), at(5), "it", remove=remove)])
    street.undo(ratification)
    assert len(street.co()) == 24


def test_forgotten_maintenance_ends_at_its_limit_and_says_so(street):
    street.enter(log.Maintenance(at(10), at(14)), name=None)
    assert set(range(24)) - set(street.co()) == {10, 11, 12, 13}
    assert street.warnings(13) == {}
    assert "nobody ended it" in street.warnings(15)['maintenance of "it"']


def test_a_typed_calibration_is_not_applied_on_top_of_the_checks(tmp_path):
    typed = [{"gain": 2, "until": "2008-05-01T06:00:00Z"}]
    with open_street(station_with(tmp_path, calibration=typed)) as street:
        street.span(2, 8.0)
        street.enter(SCALE)
        assert [street.co()[hour] for hour in (5, 6)] == [8, 5]


@pytest.mark.parametrize(
    ("certificate", "expected"),
    [
        ({"gas": {"co": "8 mg/m3"}}, 4),
        ({"gas": {"co": "9 mg/m3"}}, 4.5),
        ({"expires": "2008-04-01"}, 4),
    ],
)
def test_the_cylinders_certificate_holds_as_it_stands_now(tmp_path, certificate, expected):
    with open_street(station_with(tmp_path, CYLINDER | certificate)) as street:
        street.span(2, 8.0)
        street.enter(SCALE)
        assert street.co()[5] == expected
        assert ('cylinder "c1"' in street.warnings()) == ("expires" in certificate)


def test_what_is_left_over_is_in_the_budget(street):
    """The middle check lies 1 % off its neighbours' line, and t is 4.303. K / (K − B) is 4 / 3."""
    for hour, reading in ((-48, 10.0), (-24, 10.0 / 0.99), (-0.5, 10.0), (24, 10.0)):
        street.span(hour, reading)
    street.enter(SCALE)
    street.bench.compute_all()
    (factor,) = (one for one in street.bench.window().factors if one.quantity == "co")
    # The third check lies 0.515 % off its own neighbours' line.
    assert factor.budget["co_span_kerbside"] == pytest.approx(
        4.303 * ((0.01**2 + 0.00515**2) / 2) ** 0.5 * 4 / 3, rel=0.01
    )
    assert factor.budget["co_cylinder_kerbside"] == pytest.approx(0.02 * 4 / 3)
    assert "co_span_background" in factor.not_included

    street.span(2, 10.0, "far", "roof")
    street.enter(SCALE, name="far", site="roof")
    street.bench.compute_all()
    (factor,) = (one for one in street.bench.window().factors if one.quantity == "co")
    assert factor.budget["co_cylinder_shared"] == 0.02
    assert "co_cylinder_kerbside" not in factor.budget


def late(hours, value=6.0):
    return [
        Series("it", HOUR, list(map(at, hours)), {"co": [value] * len(hours)}, [()] * len(hours))
    ]


CHANGES = {
    "late readings": lambda street: street.send(series=late([10, 11, 12, 13])),
    "a replacement": lambda street: street.send(
        series=late(range(8, 14), 7.0), replaces=Replacement(at(8), at(14), "it")
    ),
    "a flag": lambda street: street.send(marks=[PeriodFlag(at(3), at(13), reason="x")]),
    "maintenance": lambda street: street.enter(log.Maintenance(at(5), at(13), False)),
    "a scaling": lambda street: (street.span(2, 8.0), street.enter(SCALE)),
    "a failed check": lambda street: (street.span(13, 1.0), street.enter(SCALE)),
}


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(list(CHANGES)), min_size=1, max_size=4, unique=True))
def test_a_ratified_period_stays_as_it_is_until_that_is_undone(tmp_path_factory, names):
    with open_street(station_with(tmp_path_factory.mktemp("plain")), 10) as street:
        for name in names:
            CHANGES[name](street)
        without_ratification = street.co()

    with open_street(station_with(tmp_path_factory.mktemp("ratified")), 10) as street:
        ratification = street.enter(log.Ratification(at(0), at(12)), name=None)
        for name in names:
            CHANGES[name](street)
        outside = {hour: value for hour, value in without_ratification.items() if hour >= 12}
        assert street.co() == dict.fromkeys(range(10), 4) | outside
        assert street.texts("held")
        assert "a change was not applied" in str(street.warnings())
        street.undo(ratification)
        assert street.co() == without_ratification
        assert "a change was not applied" not in str(street.warnings())


def test_a_typed_correction_waits_for_a_ratified_period_across_restarts(tmp_path):
    with open_street(station_with(tmp_path)) as street:
        ratification = street.enter(log.Ratification(at(0), at(12)))
        street.co()
    for _ in range(2):
        with open_street(station_with(tmp_path, calibration=[{"gain": 2}])) as street:
            street.send(series=late(range(24), 4.0))
            assert [street.co()[hour] for hour in (11, 12)] == [4, 8]
            assert street.texts("correction") == ["in the station file: calibration: 2 × co"]
            assert len(street.texts("held")) == 1  # the readings that came again are not late
    with open_street(station_with(tmp_path, calibration=[{"gain": 2}])) as street:
        again = street.enter(log.Ratification(at(0), at(12)))
        assert (street.warnings(), street.co()[11]) == ({}, 4)
        street.undo(ratification)
        street.undo(again)
        assert street.co()[11] == 8


def test_the_log_cannot_be_edited_and_takes_an_entry_once(street):
    entry = street.enter(log.Note())
    street.send(log=[entry])
    assert len(SiteLog(street.store).entries()) == 1
    for statement in ("DELETE FROM log", "UPDATE log SET site = 'roof'"):
        with pytest.raises(sqlite3.IntegrityError, match="cannot be edited"):
            street.store.sql.execute(statement)


def test_one_site_cannot_undo_an_entry_of_another(street):
    entry = street.enter(log.Maintenance(at(0), at(24), False))
    street.enter(log.Undo(entry.id), name=None, site="roof")
    assert street.co() == {}


def test_serial_numbers_and_settings_enter_the_log(tmp_path):
    with open_street(station_with(tmp_path, interval="5 s")) as street:
        for hour, text in enumerate(("48i 11", "48i", "48i 11", "48i 12")):
            street.send(identities=[Identity("it", at(hour), text)])
        assert SiteLog(street.store).units("kerb", "it") == [(at(0), "48i 11"), (at(3), "48i 12")]
        assert street.texts("identity")[1:] == [
            'it reports itself as "48i 12" in place of "48i 11"'
        ]
    with open_street(station_with(tmp_path, interval="10 s", settling="1 min")) as street:
        expected = "interval is 10 s, was 5 s; settling is 1 min, was not set"
        assert street.texts("settings") == [expected]


def test_data_capture_gives_the_reason_for_each_missing_interval(tmp_path):
    station = station_with(tmp_path)
    with open_street(station, 12) as street:
        street.bench.add_readings("kerb", at(12), flags=("settling", "span"), co=[9.0])
        street.bench.add_readings("kerb", at(13), flags=("lamp", "tape_low"), co=[9.0, 9.0])
        street.bench.add_readings("kerb", at(15), MINUTE, co=[4.0] * 30)
        street.enter(log.Maintenance(at(16), at(19), False))  # it was switched off
        street.send(marks=[PeriodFlag(at(0), at(4), reason="x")])
        street.enter(log.Ratification(at(0), at(12)))
        street.co()
        (row,) = site_capture(street.store, station, [("kerb", "it")], Period(0, T0 + DAY), at(99))
    assert (row.month, row.intervals, row.valid, row.status) == (
        "2008-05",
        24,
        8,
        "partly ratified",
    )
    assert row.missing == {
        "no readings": 5,
        "excluded": 4,
        "maintenance": 3,
        "lamp": 2,
        "checks": 1,
        "too few readings": 1,
    }
