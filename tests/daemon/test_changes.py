"""A station's verdicts on interventions, its watch for a shift, and the events that go with them.

The record is ten weeks of six-hour means, in which the PM10 increment halves after five.
"""

import json
from dataclasses import replace

import numpy as np
import pytest

import kerbwatch
from kerbwatch.daemon.influx.schema import result_lines
from kerbwatch.daemon.mqtt import messages
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.daemon.store.events import instrument_events
from kerbwatch.daemon.store.results import Stage
from kerbwatch.model.amendments import PeriodFlag
from kerbwatch.model.checks import Check, Response
from kerbwatch.model.errors import InputError
from kerbwatch.model.results import Changes, Identity
from kerbwatch.model.time import format_iso
from kerbwatch.views.live_changes import change_items
from tests.support.browser import HTML_INJECTION
from tests.support.rolling import open_bench
from tests.support.stations import instrument, load, make_station, write_station
from tests.support.times import DAY, HOUR, MINUTE, T0

SPAN = 6 * HOUR
AT, END = T0 + 35 * DAY, T0 + 70 * DAY  # 2008-06-05 and 2008-07-10
ANALYSIS = {"interval": "6 h", "windows": ["7 d"]}
ZONE = {'"zone"': "2008-06-05"}


def station_in(folder, street=None, interventions=None, **tables):
    tables["streets.main.interventions"] = interventions
    path = write_station(folder, street=street, analysis=ANALYSIS, station={"name": "it"}, **tables)
    station = load(path)
    return replace(station, analysis=replace(station.analysis, first_window_ms=END + 99 * DAY))


def add_record(bench, days=70, ratio_after=0.5, has_nox=True, sites=("kerb", "roof")):
    rng, rows = np.random.default_rng(1), days * DAY // SPAN
    nox = rng.uniform(80, 120, rows)
    is_after = T0 + np.arange(rows) * SPAN >= AT
    pm10 = 0.2 * nox * np.where(is_after, ratio_after, 1) * rng.normal(1, 0.03, rows)
    for site, share in zip(sites, (1, 0), strict=False):
        bench.add_readings(site, T0, SPAN, f"{site}-pm", pm10=(5 + share * pm10).tolist())
        if has_nox:
            bench.add_readings(site, T0, SPAN, f"{site}-nox", nox=(10 + share * nox).tolist())
    bench.compute_all(T0 + days * DAY + MINUTE)


def current(bench):
    return {result.test: result for result in bench.rolling.changes.current("main")}


def send(bench, site="kerb", **parts):
    journal = f"j{bench.store.sql.total_changes}"
    bench.ingest(Block(1, False, site, journal, 1, 1, **parts))


def valid_points(bench, station):
    """Return the points that InfluxDB would have as valid, given every result in the store."""
    lines = [
        line
        for revision in bench.store.revisions_after(0, 10**6)
        if isinstance(revision.result, Changes)
        for line in result_lines(station, revision.result, revision.retracted)[0]
    ]
    return [line for line in lines if "valid=true" in line], lines


def test_an_intervention_has_the_same_verdicts_live_and_from_the_store(tmp_path):
    station = station_in(tmp_path, {"intervention_record": "56 d"}, ZONE | {"buses": "2030-01-01"})
    with open_bench(station) as bench:
        add_record(bench)
        live = current(bench)
    zone = live["2008-06-05"]
    assert (zone.from_ms, zone.to_ms) == (T0, END)
    (ratio,) = (one for one in zone.changes if one.of == "ratio")
    assert (ratio.name, ratio.verdict, ratio.at_ms) == ("zone", "fell", AT)
    assert ratio.percent == pytest.approx(-50, abs=2)
    assert len(zone.changes) == 5  # both at the kerbside and as increments, and their ratio
    assert "2030-01-15" in live["2030-01-01"].text and not live["2030-01-01"].changes
    assert messages.result_topic(station, zone).endswith("/streets/main/changes/2008-06-05")
    assert len(messages.result_payload(station, zone)) < 6000

    stored = kerbwatch.Station(tmp_path / "station.toml")
    offline = stored.analyse(method="change")
    keys = ("name", "quantity", "of", "percent", "low", "high", "text")
    assert [[row[key] for key in keys] for row in offline.to_dict()["changes"]] == [
        [getattr(one, key) for key in keys] for one in zone.changes
    ]
    assert any('"buses"' in text and "still to come" in text for text in offline.remarks)
    searched = stored.analyse(method="change", split="none").changes
    assert "name" not in searched and searched["at_low"].notna().all()


def test_an_intervention_says_what_it_waits_for(tmp_path):
    station = station_in(tmp_path, interventions=ZONE | {"earlier": "2008-05-03"})
    with open_bench(station) as bench:
        add_record(bench, days=40)
        texts = {test: result.text for test, result in current(bench).items()}
    assert "2 weeks of data after the date; the record has 5 of the 14 days" in texts["2008-06-05"]
    assert "2 weeks of data before the date" in texts["2008-05-03"]
    assert "6 weeks of data; the record has 40 of the 42 days" in texts["watch"]


def test_a_shift_that_is_flagged_away_stops_showing_after_a_delay(tmp_path):
    station = station_in(tmp_path)
    with open_bench(station) as bench:
        add_record(bench)
        (shift,) = current(bench)["watch"].changes
        assert (shift.of, shift.verdict) == ("ratio", "fell")
        assert shift.at_low_ms <= AT <= shift.at_high_ms

        send(bench, marks=[PeriodFlag(AT - 14 * DAY, END, "kerb-pm")])
        bench.compute_all(END + MINUTE)
        assert current(bench)["watch"].changes == [shift]
        bench.compute_all(END + 3 * MINUTE)
        assert current(bench)["watch"].changes == []
        valid, lines = valid_points(bench, station)
    assert not any("of=ratio" in line for line in valid)
    assert any("of=ratio" in line and "valid=false" in line for line in lines)


def test_only_the_latest_day_and_the_station_files_dates_are_in_force(tmp_path):
    station = station_in(tmp_path, interventions=ZONE)
    with open_bench(station) as bench:
        add_record(bench, days=20)
        bench.add_readings("kerb", T0 + 20 * DAY, SPAN, "kerb-pm", pm10=[9.0])
        bench.compute_all(T0 + 20 * DAY + 7 * HOUR)
        assert bench.store.next_due(END, [Stage.CHANGES]) is None  # today's data is not yet used
        bench.compute_all(T0 + 21 * DAY + MINUTE)
        valid, _ = valid_points(bench, station)
        assert [line.split()[-1] for line in valid] == [f"{T0 + 21 * DAY}000000"] * 2

    moved = station_in(tmp_path, {"watch": False}, {"zone": "2008-06-06"})
    with open_bench(moved) as bench:
        bench.compute_all(T0 + 21 * DAY + HOUR)
        ((line,), _) = valid_points(bench, moved)
    assert "test=2008-06-06" in line and 'intervention="zone"' in line


@pytest.mark.parametrize(
    ("sites", "text"),
    [(("kerb", "roof"), "searching the increments"), (("kerb",), "nothing to watch")],
)
def test_without_nox_the_increments_are_watched_if_there_are_any(tmp_path, sites, text):
    with open_bench(station_in(tmp_path)) as bench:
        add_record(bench, has_nox=False, sites=sites)
        assert text in current(bench)["watch"].text


def test_a_change_is_reported_with_each_kind_of_event_that_coincides_with_it(tmp_path):
    correction = {"from": format_iso(AT + DAY), "gain": 1.01}
    pm = instrument("kerb", "thermo-teom1400", size="pm10", reference_temperature="ambient")
    pm["calibration"] = [correction]
    station = station_in(
        tmp_path, None, {json.dumps("<b>zone"): "2008-06-05"}, instruments={"kerb-pm": pm}
    )
    identities = [
        Identity("roof-nox", time_ms, f"Model 42, serial number {number}")
        for time_ms, number in ((AT - DAY, 12), (T0, 1), (AT, 12))
    ]
    with open_bench(station) as bench:
        send(bench, "roof", identities=identities)
        send(bench, marks=[PeriodFlag(AT, AT + SPAN, "kerb-pm", reason=HTML_INJECTION)])
        add_record(bench)
        results = current(bench)
    expected = [
        'on 2008-06-04 "roof-nox" reports itself as "Model 42, serial number 12" in place of'
        ' "Model 42, serial number 1"',
        f'on 2008-06-05 a flagged period of "kerb-pm" begins ({HTML_INJECTION})',
        f'on 2008-06-05 a flagged period of "kerb-pm" ends ({HTML_INJECTION})',
        'on 2008-06-06 a calibration correction of "kerb-pm" begins',
    ]
    assert results["watch"].changes[0].coincides_with == expected
    by_series = {(c.quantity, c.of): c.coincides_with for c in results["2008-06-05"].changes}
    assert by_series["pm10", "ratio"] == expected
    assert by_series["pm10", "kerbside"] == expected[1:]
    assert by_series["nox", "increment"] == expected[:1]
    assert by_series["nox", "kerbside"] == []
    offline = kerbwatch.Station(tmp_path / "station.toml").analyse(
        method="change", split="2008-06-05"
    )
    assert expected in offline.changes["coincides_with"].tolist()
    html = "".join(item["html"] for item in change_items(list(results.values()), "main"))
    assert "&lt;img" in html and "<img" not in html and "<b>" not in html


def test_only_what_could_pass_for_a_change_is_an_event(tmp_path):
    def day(number):
        return format_iso(T0 + number * DAY)

    calibrations = [
        {"gain": 1.1},
        {"from": day(1), "gain": 1.1},
        {"from": day(2), "until": day(3), "gain": 1.2},
    ]
    instruments = {
        "co": instrument("kerb", "thermo-48i", calibration=calibrations),
        "spare": instrument("kerb", "thermo-48i", "/dev/absent", analyse=False),
    }
    station = station_in(tmp_path, instruments=instruments)
    texts = ["TEOM 1400, serial number 7", "TEOM 1400", "TEOM 1400, serial number 7"]
    with open_bench(station) as bench:
        bench.add_readings("kerb", T0 - DAY, SPAN, "old", co=[1.0] * 4, bc=[1.0] * 4)
        for name in instruments:
            bench.add_readings("kerb", T0, SPAN, name, co=[1.0] * 4)
        bench.compute_all()
        send(
            bench,
            marks=[PeriodFlag(T0, AT, "co", "stuck"), PeriodFlag(T0, AT, "spare")],
            checks=[Check("co", T0, "zero", {"co": Response(0.0, 0.0, 1.0)}, 9)],
            identities=[Identity("co", T0 + n * DAY, text) for n, text in enumerate(texts)],
        )
        events = instrument_events(bench.store, station, station.streets["main"])
    assert [((e.time_ms - T0) / DAY, e.role, e.quantities, e.text) for e in events] == [
        (0, "kerbside", ("co",), 'the data of "co" follows that of "old"'),
        (2, "kerbside", ("co",), 'a calibration correction of "co" changes'),
        (3, "kerbside", ("co",), 'a calibration correction of "co" ends'),
    ]


def test_a_long_record_is_read_in_parts_without_losing_an_interval(tmp_path):
    station = station_in(tmp_path)
    with open_bench(station) as bench:
        bench.add_readings("kerb", T0, SPAN, pm10=[float(row) for row in range(700)])
        bench.add_readings("kerb", T0 + 699 * SPAN, SPAN, "new", co=[2.0])
        while bench.store.transact(bench.rolling.step, T0 + 700 * SPAN + MINUTE):
            pass
        means = bench.rolling.campaigns.street_means(station.streets["main"], T0 + SPAN, 2 * T0)
    assert means.kerbside.columns["pm10"].tolist() == pytest.approx(range(1, 700))
    assert np.flatnonzero(means.kerbside.columns["co"] == 2).tolist() == [698]


def test_naming_an_intervention_recomputes_no_other_result(tmp_path):
    with open_bench(station_in(tmp_path)) as bench:
        add_record(bench, days=2)
    with open_bench(station_in(tmp_path, {"watch": False}, ZONE)) as bench:
        assert bench.store.next_due(END, [Stage.INCREMENTS]) is None


@pytest.mark.parametrize(
    ("street", "interventions", "message"),
    [
        ({"methods": ["change"]}, None, r"\[streets.main.interventions\]"),
        (None, {"2026-04-01": "zone"}, 'line 11.*a name and a date, like "low-emission zone" ='),
        (None, {"zone": "2026-13-01"}, "is not a time"),
        (None, {"a": "2026-04-01", "b": "2026-04-01"}, '"b" has the date of "a"'),
        (None, {'"a\\nb"': "2026-04-01"}, "a name is one line"),
        ({"watch_record": "28 d"}, None, "use 56d to"),
    ],
)
def test_a_mistake_in_the_keys_for_change_is_explained(tmp_path, street, interventions, message):
    with pytest.raises(InputError, match=message):
        make_station(tmp_path, street=street, **{"streets.main.interventions": interventions})
