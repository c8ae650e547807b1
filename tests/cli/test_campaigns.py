"""Three real campaigns, as they were published. Expected values are from their SOURCE.md."""

import json
import shlex
from datetime import UTC, datetime

import pytest

from kerbwatch import analyse, read
from tests.support.manual import commands, is_printed
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, load, write_station
from tests.support.waiting import until

# Mean increment and its hours; factor at 1 g/km of NOx, and its hours.
REFERENCE = {
    "london-2009-number": {
        "nox": (248.263, 8402, None, None),
        "no2": (73.5583, 8402, 0.296292, 8402),
        "pm10": (14.5535, 7541, 0.0587693, 7276),
        "pm25": (8.08959, 7177, 0.0316668, 6908),
        "pn": (22827.9, 3841, 9.66991e13, 3678),
    },
    "london-2023-co": {
        "nox": (56.3359, 2059, None, None),
        "no": (24.3745, 2059, 0.432663, 2059),
        "no2": (18.7184, 2059, 0.332265, 2059),
        "co": (0.136138, 2047, 2.40431, 2045),
        "o3": (-16.4778, 2062, None, None),
        "pm10": (5.3285, 1666, 0.0943716, 1628),
        "pm25": (3.9805, 1851, 0.0709544, 1791),
    },
    "stockholm-hornsgatan": {
        "nox": (89.7407, 8703, None, None),
        "pm10": (17.0475, 7975, 0.18752, 7923),
        "pm25": (4.1047, 6762, 0.0449537, 6735),
    },
}
COMMANDS = [
    shlex.split(command)[1:]
    for command in (
        *(one for one in commands("how-to/read-files.md") if "polar_data" in one),
        "kerbwatch analyse --kerbside London_Marylebone_Road --background London_N._Kensington"
        " --unit ug/m3 --unit co=mg/m3 --stamp end --ef-nox 1",
        "kerbwatch analyse --kerbside NORTRIP_input_data_example_airquality.txt"
        " --kerbside-site obs --background-site background --timezone UTC+1"
        " --traffic NORTRIP_input_data_example_traffic.txt --ef-nox 0.71623",
    )
]
LONDON_2009 = COMMANDS[0]


def six_digits(value):
    return float(f"{value:.6g}")


@pytest.fixture
def london(reference, monkeypatch):
    monkeypatch.chdir(reference / "data/london-2009-number")


def analysed(cli, command, *options):
    code, out, err = cli(*command, "--ef-nox", "1", "--json", *options)
    assert code == 0, err
    return json.loads(out), err


@pytest.mark.parametrize(("folder", "command"), list(zip(REFERENCE, COMMANDS, strict=True)))
def test_the_original_files_give_the_reference_increments_and_factors(
    cli, reference, monkeypatch, folder, command
):
    monkeypatch.chdir(reference / "data" / folder)
    result, err = analysed(cli, command)
    factors = {factor["quantity"]: factor for factor in result["factors"]}
    assert result["increments"].keys() == {*REFERENCE[folder], "pm_coarse"}
    for name, (mean, hours, ratio, pairs) in REFERENCE[folder].items():
        increment = result["increments"][name]
        assert (six_digits(increment["mean"]), increment["n"]) == (mean, hours)
        if ratio:
            assert (six_digits(factors[name]["value"]), factors[name]["n"]) == (ratio, pairs)
            assert factors[name]["low"] < factors[name]["value"] < factors[name]["high"]
    assert "nox" not in factors and "CHECK THE TIMES" not in err


def test_files_that_are_an_hour_apart_are_given_away(cli, london):
    _, err = analysed(cli, [word.replace("::stamp=end", "") for word in LONDON_2009])
    (warning,) = (line for line in err.splitlines() if "CHECK THE TIMES" in line)
    assert warning.startswith("Defra_") and "1h earlier" in warning


@pytest.mark.parametrize(("sector", "mean"), [("135:270", 350.944), ("315:45", 66.175)])
def test_the_wind_sector_shows_the_canyon(cli, london, sector, mean):
    result, _ = analysed(cli, LONDON_2009, "--wind-sector", sector)
    assert round(result["increments"]["nox"]["mean"], 3) == mean


def test_an_offset_planted_in_londons_particles_is_found_and_leaves_the_slope(london):
    """The slope and its intercept are from the record's SOURCE.md."""
    files = ["polar_data.csv", "Defra_Particle_Network_CPC_2009.xls::quantity=pn::stamp=end"]
    kerb, roof = (read(files, select=site, unit="ug/m3") for site in ("Marylebone", "Kensington"))
    for added in (0, 15_000):
        kerb["pn [1/cm3]"] += added
        result = analyse(kerb, roof, method=["nox-tracer", "slope"])
        ratio, slope = result.factors.query("quantity == 'pn'").itertuples()
        assert six_digits(slope.value) == 85.1988e12
        assert is_printed("proven.md", f"{slope.value if added else ratio.value:.5e}")
        assert slope.intercept == pytest.approx(2715.47 + added, abs=0.005)
        assert ratio.cautions == slope.cautions == ("offset" if added else "")


def test_the_wandering_zero_of_londons_co_is_found(cli, reference, monkeypatch):
    """Fitted week by week, its intercept goes from 0.23 to −0.04 mg/m³ within January."""
    monkeypatch.chdir(reference / "data/london-2023-co")
    result, _ = analysed(cli, COMMANDS[1])
    found = [(one["code"], one["quantity"]) for one in result["cautions"]]
    assert [one for one in found if one[1] != "pm_coarse"] == [("offset_drift", "co")]


def test_the_year_imported_through_a_running_processor_gives_the_same_in_influxdb(
    cli, london, tmp_path, mosquitto, influx
):
    analysis = {"interval": "1 h", "windows": ["14 d"]}
    path = write_station(tmp_path, broker=mosquitto, influx=influx, analysis=analysis)
    files = [word for word in LONDON_2009 if ".csv" in word or ".xls" in word]
    own = f"station = '{load(path).name}'"
    offline, _ = analysed(cli, LONDON_2009, "--from", "2009-12-18")
    assert len(offline["factors"]) == 5

    def increments():
        both = "mean(value), count(value)"
        rows = query(influx, f"SELECT {both} FROM increment WHERE {own} GROUP BY quantity")
        return {
            row["quantity"]: (six_digits(row["mean"]), row["count"])
            for row in rows
            if row["quantity"] != "pm_coarse"
        }

    def last_factors():
        end = f"time = '{datetime(2010, 1, 1, tzinfo=UTC).isoformat()}'"
        rows = query(influx, f"SELECT * FROM factor WHERE {own} AND {end} AND valid = true")
        return {
            row["quantity"]: [row[key] for key in ("value", "low", "high", "n")] for row in rows
        }

    with KerbwatchProcess(tmp_path / "processor.log", "run", path):
        for site in ("kerb", "roof", "kerb"):  # importing twice equals importing once
            chosen = "--select", {"kerb": "Marylebone", "roof": "Kensington"}[site]
            code, out, err = cli("import", path, "--site", site, *chosen, "--unit", "ug/m3", *files)
            assert code == 0, err
            assert "8760 rows of 1h" in out
        expected = {name: values[:2] for name, values in REFERENCE["london-2009-number"].items()}
        until(lambda: increments() == expected, "the year's increments")
        factors = {
            f["quantity"]: [f["value"], f["low"], f["high"], f["n"]] for f in offline["factors"]
        }
        until(lambda: last_factors() == factors, "the factors that analyse gives")
