"""`calibrate`, `log`, `ratify` and `explain` in a running station, as far as InfluxDB."""

import io
import json
from dataclasses import replace

import pandas as pd
import pytest
from scipy.io import netcdf_file

import kerbwatch
from kerbwatch.daemon.store.results import Stage
from kerbwatch.daemon.store.store import open_store, store_path
from tests.support.six_hours import START
from tests.support.stations import instrument, load, write_station
from tests.support.times import HOUR
from tests.support.waiting import eventually

NOX = ("--instrument", "kerb-nox")
GAS = ("--span-gas", "no=400 ppb", "--span-gas", "nox=400 ppb")
MORNING = ("--from", "2024-03-04T06:00Z", "--to", "2024-03-04T09:00Z")


def span(ppb, hour):
    readings = ("--span", f"no={ppb} ppb", "--span", f"nox={ppb} ppb")
    return (*NOX, *readings, *GAS, "--at", f"2024-03-04T{hour:02}:00Z")


def everything(campaign):
    """The store's results, and what InfluxDB has of them."""
    with open_store(replace(load(campaign.path), simulated=True)) as store:
        query = (
            "SELECT stage, place, source, length_ms, time_ms, result FROM results WHERE stage != ?"
        )
        stored = sorted(store.sql.execute(query, (Stage.RECORDS,)))
    kinds = ("reading", "mean", "increment", "factor")
    rows = (row for kind in kinds for row in campaign.select(kind))
    return stored, {frozenset((k, v) for k, v in row.items() if v is not None) for row in rows}


def kerbside_nox(campaign):
    rows = campaign.select("increment", "quantity = 'nox' AND valid = true")
    return {(row["time"] - START) / HOUR: row["kerbside"] for row in rows}


async def test_a_calibration_is_shown_applied_explained_and_undone(campaign, cli, tmp_path):
    await campaign.acquire()
    async with campaign.processing() as command:
        await command("calibrate", *span(384, 6))
        before, reported = everything(campaign), kerbside_nox(campaign)
        await command("calibrate", *span(384, 9))
        shown = await command("calibrate", *span(300, 10))
        assert "none                                × 1.0417" in shown.stdout
        assert "would become suspect: 2024-03-04T09:00:00Z to 2024-04-04T10:00:00Z" in shown.stdout
        assert everything(campaign) == before
        assert "has failed a check" in cli("analyse", "--station", campaign.path, "--simulate")[2]

        chart = tmp_path / "chart.html"
        done = await command("calibrate", "--apply", "--author", "<b>A", "--chart", chart)
        assert done.returncode == 0, done.stderr
        expected = {hour: value / 0.96 for hour, value in reported.items() if hour < 3}
        assert kerbside_nox(campaign) == pytest.approx(expected)
        assert "nox_span_kerbside" in campaign.select("factor", "budget != ''")[0]["budget"]
        (scaling,) = campaign.select("log", "kind = 'scaling'")
        assert (scaling["author"], scaling["valid"]) == ("<b>A", True)

        hour = ("--site", "kerb", "--quantity", "nox", "--at", "2024-03-04T07:10Z")
        _, out, _ = cli("explain", campaign.path, "--simulate", *hour, "--json")
        (explained,) = json.loads(out)["instruments"]
        readings = pd.DataFrame(explained["readings"])
        assert (len(readings), [one["kind"] for one in explained["log"]]) == (120, ["scaling"])
        assert list(readings.corrected) == pytest.approx(list(readings.reported / 0.96))
        assert explained["value"] == pytest.approx((expected[1] + expected[1.5]) / 2)
        assert "scaling: 1.04167 × nox" in cli("explain", campaign.path, "--simulate", *hour)[1]

        await command("log", "--undo", int(scaling["number"]))
        assert everything(campaign) == before
        assert campaign.select("log", "kind = 'scaling'")[0]["valid"] is False
    assert "Control chart of kerb-nox" in chart.read_text()


async def test_a_ratified_period_is_locked_exported_as_such_and_outlives_the_store(
    campaign, cli, tmp_path
):
    await campaign.acquire()
    reported = kerbside_nox(campaign)
    async with campaign.processing() as command:
        await command("calibrate", *span(384, 6), "--apply")
        await command("log", *NOX, "--swap", "=SN 2", "--at", "2024-03-04T11:00Z", "the spare")
        assert "100.0 %  ratified" in (await command("ratify", *MORNING, "--apply")).stdout
        flagged = await command("flag", *NOX, *MORNING[:3], "2024-03-04T10:00Z", "--reason", "x")
        assert "not applied, since the period is ratified" in flagged.stderr
    expected = {h: v / (0.96 if h < 5 else 1) for h, v in reported.items() if not 3 <= h < 4}
    assert kerbside_nox(campaign) == pytest.approx(expected)

    export = ("export", "--station", campaign.path, "--simulate")
    means = pd.read_csv(io.StringIO(cli(*export, "--site", "kerb", "--interval", "2h")[1]))
    assert list(means.ratification) == ["ratified", "partly ratified", "provisional"]
    cli(*export, "--site", "kerb", "--output", tmp_path / "kerb.nc")
    with netcdf_file(tmp_path / "kerb.nc", mmap=False) as file:
        assert list(file.variables["ratification"][:]) == [2] * 6 + [0] * 6
    readings = pd.read_csv(io.StringIO(cli(*export, *NOX)[1]))
    assert (readings.ratification == "ratified").sum() == 360
    assert (readings.serial_number == "'=SN 2").sum() == 120
    station = kerbwatch.Station(campaign.path, simulate=True)
    assert set(station.read("kerb", end="2024-03-04T09:00Z", ratification=True).ratification) == {
        "ratified"
    }
    assert station.analyse().to_dict()["status"] == "partly ratified"
    capture = station.capture(end="2024-03-04T12:00Z").set_index("instrument")
    assert capture.missing["kerb-nox"] == {"excluded": 2}
    entries = set(station.log().text)

    for path in store_path(replace(load(campaign.path), simulated=True)).parent.glob("store.*"):
        path.unlink()
    async with campaign.processing():
        await eventually(lambda: entries <= set(station.log().text), "the log to come back")
    with open_store(replace(load(campaign.path), simulated=True)) as store:
        assert store.sql.execute("SELECT max(to_ms) FROM logged_steps").fetchone() == (
            START + 5 * HOUR,
        )


CYLINDER = {"gas": {"no": "400 ppb"}, "uncertainty": "2 %", "expires": "2020-01-01"}
ZERO = "--zero no=0ppb --zero nox=0ppb"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"calibrate {ZERO}", "name the analyser"),
        ("calibrate --instrument nox --zero no=1ppb", "both no and nox"),
        ("calibrate --instrument nox --zero co=1ppb", 'does not measure "co"'),
        ("calibrate --instrument nox --zero no=1", "has no unit"),
        ("calibrate --instrument nox --span no=1ppb", "--cylinder or --span-gas"),
        ("calibrate --instrument nox --span no=1ppb --cylinder old", "expired on 2020-01-01"),
        ("calibrate --instrument nox --span no=1ppb --cylinder old --at 2019-01-01", "needs nox"),
        ("calibrate --instrument co --span co=7.8ppb --span-gas co=8ppm", "check its unit"),
        ("calibrate --instrument nox --converter 0.97", "a percentage"),
        ("calibrate --instrument co --converter 97", "no NOx analyser"),
        ("calibrate --instrument nox --as-left", "give its --zero"),
        (f"calibrate --instrument nox {ZERO} --at 2190-01-01", "in the future"),
        ("calibrate --instrument nox --discard", "--from, --to and why"),
        ("log --start-maintenance", "--instrument or --site"),
        ("log --site kerb --start-maintenance --limit 8d", "must not exceed 7d"),
        ("log --site kerb --start-maintenance --until 2190-01-01", "that is over"),
        ("log --site kerb --swap 12", "one --instrument"),
        ("log --instrument nox --swap 12 --end-maintenance", "only one of"),
        ("log --limit 1h note", "for --start-maintenance"),
        ("log --site kerb \x1b[2J", "plain text"),
        ("log --undo 1", "not found"),
        ("ratify --apply", "give the period"),
        ("ratify --apply --from 2020-01-01 --to 2190-01-01", "in the future"),
        ("ratify --apply --from 2020-01-01 --to 2020-01-02T00:10Z", "whole intervals"),
    ],
)
def test_wrong_input_is_refused_with_the_cure(tmp_path, cli, words, message):
    analysers = {"nox": instrument("kerb", "thermo-42i"), "co": instrument("kerb", "thermo-48i")}
    path = write_station(tmp_path, analysers, **{"cylinders.old": CYLINDER})
    command, *options = words.split()
    code, _, err = cli(command, path, *options)
    assert code == 2
    assert message in err
