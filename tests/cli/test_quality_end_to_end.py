"""Checks and corrections in a running station, as far as InfluxDB."""

import signal
import sys
from datetime import UTC, datetime, timedelta

import pytest

from kerbwatch.daemon.health.clock import SystemClock
from kerbwatch.simulation.rig import Rig
from kerbwatch.simulation.street import Street
from tests.support.six_hours import SPAN, START, Campaign
from tests.support.stations import KerbwatchProcess, instrument, load, write_station
from tests.support.times import HOUR
from tests.support.waiting import eventually, until


async def test_a_span_check_leaves_the_increments_unchanged(tmp_path, mosquitto, influx):
    plain = Campaign(tmp_path / "plain", mosquitto, influx)
    checked = Campaign(tmp_path / "checked", mosquitto, influx, kerb_nox={"check": SPAN})
    await plain.acquire()
    await checked.acquire()
    expected = plain.increments()
    assert len(expected) == 12
    del expected[START + 2 * HOUR]  # the check and its settling leave it 63 % of coverage
    assert checked.increments() == expected
    assert checked.increments("pn") == plain.increments("pn")
    (check,) = checked.select("check")
    assert (check["time"], check["gas"], check["passed"]) == (START + 2 * HOUR, "span", True)
    assert (check["value"], check["expected"]) == pytest.approx((765, 765), rel=0.02)
    assert len(checked.select("reading", "valid = false")) == 22


async def test_in_steady_air_even_the_interval_of_the_check_is_unchanged(campaign, monkeypatch):
    airs = {role: Street(1).air(role, START / 1000) for role in ("kerbside", "background")}
    monkeypatch.setattr(Street, "air", lambda _, role, time_s: airs[role])
    campaign.change(
        kerb_nox={"check": SPAN | {"at": "06:10", "span": "3 min"}, "settling": "2 min"}
    )
    await campaign.acquire(START + HOUR)
    kerb, roof = (1.9125 * (air.no_ppb + air.no2_ppb) for air in airs.values())
    # Three minutes of span gas in thirty would add some 60 µg/m³.
    assert campaign.increments() == pytest.approx(
        {START: kerb - roof, START + HOUR / 2: kerb - roof}, abs=0.5
    )


async def test_a_back_dated_calibration_changes_the_factor_in_influxdb(campaign, tmp_path):
    await campaign.acquire()
    before, nox = campaign.factor(), campaign.increments()
    where = "instrument = 'kerb-nox' AND quantity = 'nox' AND \"interval\" = '30min'"
    kerb = [row["value"] for row in campaign.select("mean", where)]
    # A gain of 1.25 from 09:00 adds a quarter of the last six kerbside means to ΣΔNOx.
    expected = before["value"] * sum(nox.values()) / (sum(nox.values()) + sum(kerb[6:]) / 4)
    with KerbwatchProcess(
        tmp_path / "log", "run", campaign.path, "--simulate", "--only", "process"
    ) as run:
        until(lambda: "InfluxDB: " in run.output, "the processor")
        campaign.change(kerb_nox={"calibration": [{"from": "2024-03-04T09:00Z", "gain": "x"}]})
        until(lambda: "the station would not start again" in run.output, "the complaint")
        campaign.change(kerb_nox={"calibration": [{"from": "2024-03-04T09:00Z", "gain": 1.25}]})
        until(lambda: campaign.factor()["value"] == pytest.approx(expected, rel=1e-9), "the factor")
    assert expected < 0.9 * before["value"]
    assert list(campaign.increments().values())[:6] == list(nox.values())[:6]


SAVED_WHILE_STARTING = """
from kerbwatch.cli import main, run

def load_and_save(path, load=run.load_station_file):
    run.load_station_file, station = load, load(path)
    path.write_text(path.read_text() + "# saved again")
    return station

run.load_station_file = load_and_save
main.main()
"""


def test_a_station_file_saved_during_the_start_is_noticed(campaign, tmp_path, monkeypatch):
    command = [sys.executable, "-c", SAVED_WHILE_STARTING]
    monkeypatch.setattr("tests.support.stations.KERBWATCH", command)
    with KerbwatchProcess(
        tmp_path / "log", "run", campaign.path, "--simulate", "--only", "process"
    ) as run:
        until(lambda: "live page: " in run.output, "the processor")
        until(lambda: "its corrections hold now" in run.output, "the change to be noticed")


@pytest.mark.parametrize("afterwards", ["unchanged", "no check", "renamed", "own valves"])
async def test_a_valve_is_returned_to_sampling_after_a_crash(tmp_path, afterwards):
    keys = instrument("kerb", "thermo-48i", interval="100 ms")
    with Rig(load(write_station(tmp_path, {"co": keys})), ["kerb"], SystemClock()) as rig:
        analyser, keys["port"] = rig.devices["co"].bench, str(rig.station.instruments["co"].port)
        check = {"at": (datetime.now(UTC) - timedelta(seconds=1)).isoformat(), "zero": "1 h"}
        path = write_station(tmp_path, {"co": keys | {"check": check}}, station={"name": "s"})
        with KerbwatchProcess(tmp_path / "log", "run", path) as run:
            await eventually(lambda: analyser.mode == "zero", "the check")
            run.stop(signal.SIGKILL)
            assert analyser.mode == "zero"
            edited = {
                "unchanged": {"co": keys | {"check": check}},
                "no check": {"co": keys},
                "renamed": {"kerb-co": keys | {"check": check}},
                "own valves": {"co": keys | {"check": check | {"valves": "own"}}},
            }
            write_station(tmp_path, edited[afterwards], station={"name": "s"})
            run.start()
            await eventually(lambda: analyser.mode == "sample", "the return")
            await eventually(lambda: "flagged settling" in run.output, "the settling")
