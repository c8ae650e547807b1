"""`kerbwatch status`, and the same on MQTT and in InfluxDB."""

import json
import signal
import time
from contextlib import closing
from dataclasses import replace

import pytest

from kerbwatch.daemon.acquirer.acquirer import Acquirer
from kerbwatch.daemon.health import health
from kerbwatch.model.readings import Reading
from kerbwatch.model.status import Severity
from kerbwatch.views.status import as_text
from tests.support.roles import CLOCK, listening, next_payload
from tests.support.servers import query
from tests.support.stations import (
    KerbwatchProcess,
    instrument,
    kerbwatch,
    load,
    make_station,
    write_station,
)
from tests.support.waiting import until

CPCS = {site: instrument(site, "tsi-3775", interval="200 ms") for site in ("kerb", "roof")}


def status(path, *options):
    done = kerbwatch("status", path, "--simulate", "--json", *options)
    assert done.stderr == ""
    return done.returncode, {role["site"]: role for role in json.loads(done.stdout)["roles"]}


async def test_status_follows_a_station_from_health_to_a_killed_cabin(tmp_path, mosquitto, influx):
    path = write_station(tmp_path, CPCS, mosquitto, influx)
    station = replace(load(path), simulated=True)
    # A copy in another folder has another state directory, so it can only ask the broker.
    remote_path = tmp_path / "elsewhere" / "station.toml"
    remote_path.parent.mkdir()
    remote_path.write_text(path.read_text())

    def is_healthy():
        code, roles = status(path)
        states = [one["state"] for role in roles.values() for one in role["instruments"]]
        return code == 0 and states == ["ok", "ok"] and "influx_age_s" in roles[None] and roles

    def points(kind, where):
        own = f"station = '{station.name}' AND {where}"
        return query(influx, f"SELECT * FROM simulated_{kind} WHERE {own}")

    assert status(path)[0] == 2
    run = ("run", path, "--simulate", "--site")
    with (
        KerbwatchProcess(tmp_path / "kerb.log", *run, "kerb") as kerb,
        KerbwatchProcess(tmp_path / "roof.log", *run, "roof", "--only", "acquire") as roof,
    ):
        roles = until(is_healthy, "a healthy station")
        assert roles["roof"]["instruments"][0]["age_s"] < 60
        assert {"backlog", "disk_free_bytes", "clock"} <= roles["roof"].keys()
        text = kerbwatch("status", path, "--simulate").stdout
        assert text.startswith(f"OK: simulated station {station.name}, all is well\n")
        assert status(remote_path)[0] == 0
        until(lambda: points("instrument_status", "site = 'roof' AND state = 'ok'"), "InfluxDB")

        roof.stop(signal.SIGKILL)
        until(lambda: status(remote_path)[0] == 2, "the last will")
        assert (status(path)[0], status(path, "--site", "kerb")[0]) == (2, 0)
        async with listening(station, "sites/roof/status") as client:
            will = await next_payload(client)
        assert (will["running"], will["problems"][0]["level"]) == (False, "critical")
        until(
            lambda: points("status", "site = 'roof' AND running = false AND level = 2"), "InfluxDB"
        )
        assert points("instrument_status", "site = 'roof' AND state = 'unknown'")[-1]["age_s"] > 0
        assert kerb.stop() == 0
    assert status(remote_path)[1][None]["problems"][0]["text"] == "it has been stopped"


@pytest.mark.parametrize(
    ("flags", "quiet_s", "state", "level"),
    [
        (("tape_low",), 1, "ok", Severity.OK),
        (("zero",), 1, "checking", Severity.OK),
        (("sample_flow",), 1, "flagged", Severity.WARNING),
        ((), 61, "silent", Severity.CRITICAL),
    ],
)
def test_an_instruments_state(tmp_path, mosquitto, flags, quiet_s, state, level):
    with closing(Acquirer(make_station(tmp_path, CPCS), "kerb", mosquitto, CLOCK)) as kerb:
        kerb.sessions[0]._set_latest(Reading(0, {"pn": 1.0}, flags))
        kerb.sessions[0].latest_at = time.monotonic() - quiet_s
        own = kerb.status()
    assert (own.instruments[0].state, own.level) == (state, level)


@pytest.mark.parametrize(
    ("free", "total", "level"),
    [
        (2e9, 500e9, Severity.OK),
        (0.9e9, 32e9, Severity.WARNING),
        (0.9e9, 4e9, Severity.OK),
        (6e7, 4e9, 2),
    ],
)
def test_a_disk_that_fills_up_is_a_warning_and_then_critical(
    tmp_path, mosquitto, monkeypatch, free, total, level
):
    monkeypatch.setattr(health.shutil, "disk_usage", lambda _: (int(total), 0, int(free)))
    with closing(Acquirer(make_station(tmp_path), "kerb", mosquitto, CLOCK)) as kerb:
        assert kerb.status().level == level


def test_text_from_another_computer_cannot_steer_the_terminal(tmp_path):
    station = make_station(tmp_path)
    text = as_text(
        station, [health.not_running_status(station, "kerb", "\x1b[2J\nOK: all is well")]
    )
    assert ("\x1b" in text, "\nOK" in text) == (False, False)
