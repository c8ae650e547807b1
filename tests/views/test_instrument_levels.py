"""An instrument's state has the same colour on the live page and on its own page."""

from typing import get_args, get_type_hints

import pytest
from msgspec import structs

from kerbwatch.analysis.instrument_history import InstrumentRecord
from kerbwatch.daemon.health.health import not_running_status
from kerbwatch.daemon.influx.status_feed import status_points
from kerbwatch.model.log import LogEntry, Maintenance
from kerbwatch.model.status import InstrumentStatus
from kerbwatch.views.instrument import Subject, state_json
from kerbwatch.views.live_health import readings_table
from tests.support.stations import instrument, make_station
from tests.support.times import HOUR, T0

# The level on a page, that during maintenance, and the `level` in InfluxDB.
LEVELS = {
    "ok": ("ok", "warning", 0),
    "checking": ("", "warning", 0),
    "starting": ("", "warning", 0),
    "flagged": ("warning", "warning", 1),
    "fault": ("warning", "warning", 1),
    "silent": ("critical", "critical", 2),
    "unknown": ("critical", "critical", 2),
}


@pytest.mark.parametrize("state", get_args(get_type_hints(InstrumentStatus)["state"]))
def test_both_pages_and_influxdb_agree_on_how_serious_a_state_is(tmp_path, state):
    station = make_station(tmp_path, {"cpc": instrument("kerb", "tsi-3775")})
    cabin = not_running_status(station, "kerb", "stopped")
    cabin = structs.replace(cabin, instruments=[InstrumentStatus("cpc", state)])
    subject, record = Subject(station, "cpc", "kerb"), InstrumentRecord(latest_values={}, units=[])
    period = Maintenance(T0, T0 + HOUR)
    visit = (LogEntry.by("anna", period, "cpc", "", T0), period)
    usual, serviced, number = LEVELS[state]
    for visits, expected in (({}, usual), ({"cpc": visit}, serviced)):
        (row,) = readings_table(station, [cabin], visits, {}).rows
        own_page = state_json(subject, record, cabin, visits.get("cpc"), T0)
        assert (row[2].level, own_page["level"]) == (expected, expected)
    _, point = status_points(station, cabin, T0)
    assert point.fields["level"] == number
