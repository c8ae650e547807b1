"""Marylebone Road minus North Kensington, 2009. Expected values are from the data's SOURCE.md."""

import csv
import json
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.servers import query
from tests.support.stations import Running, kerbwatch, load, write_station
from tests.support.waiting import until

SITES = {
    "kerb": ("London Marylebone Road", "Marylebone Road"),
    "roof": ("London N. Kensington", "North Kensington"),
}
COLUMNS = {
    "nox": "nox [ug/m3]",
    "no2": "no2 [ug/m3]",
    "pm10": "pm10 [ug/m3]",
    "pm2.5": "pm25 [ug/m3]",
    "ws": "wind_speed [m/s]",
    "wd": "wind_direction [deg]",
}
# Mean increment and its hours; ratio to NOx and its hours.
REFERENCE = {
    "nox": (248.263, 8402, None, None),
    "no2": (73.5583, 8402, 0.296292, 8402),
    "pm10": (14.5535, 7541, 0.0587693, 7276),
    "pm25": (8.08959, 7177, 0.0316668, 6908),
    "pn": (22827.9, 3841, 9.66991e13, 3678),
}


def six_digits(value):
    return float(f"{value:.6g}")


@pytest.fixture(scope="module")
def tables(reference, tmp_path_factory):
    """Two clean tables for each site: the network's gases and weather, and the particle number."""
    source, folder = reference / "data/london-2009-number", tmp_path_factory.mktemp("london")
    with (source / "polar_data.csv").open() as file:
        network = list(csv.DictReader(file))
    with (source / "Defra_Particle_Network_CPC_2009.Data.csv").open() as file:
        counters = [row for row in csv.DictReader(file) if row["Date/Time"]]

    def written(name, headings, rows, stamp_is_end):
        with (folder / name).open("w") as file:
            table = csv.writer(file)
            table.writerow(["time", *headings])
            for stamp, *cells in rows:
                start = datetime.fromisoformat(stamp) - timedelta(hours=stamp_is_end)
                table.writerow([f"{start.isoformat()}Z", *cells])
        return folder / name

    return {
        site: (
            written(
                f"{site}-gases.csv",
                COLUMNS.values(),
                ([r["date"], *(r[c] for c in COLUMNS)] for r in network if r["site"] == name),
                stamp_is_end=False,
            ),
            written(
                f"{site}-pn.csv",
                ["pn [1/cm3]"],
                ([row["Date/Time"], row[short]] for row in counters),
                stamp_is_end=True,
            ),
        )
        for site, (name, short) in SITES.items()
    }


def analysed(cli, tables, *options):
    files = [
        *(word for path in tables["kerb"] for word in ("--kerbside", path)),
        *(word for path in tables["roof"] for word in ("--background", path)),
    ]
    code, out, err = cli("analyse", *files, "--ef-nox", "1", "--json", *options)
    assert (code, err) == (0, "")
    return json.loads(out)


def test_analyse_gives_the_reference_increments_and_factors(cli, tables):
    result = analysed(cli, tables)
    factors = {factor["quantity"]: factor for factor in result["factors"]}
    assert result["increments"].keys() == REFERENCE.keys()
    assert factors.keys() == REFERENCE.keys() - {"nox"}
    for name, (mean, hours, ratio, pairs) in REFERENCE.items():
        increment = result["increments"][name]
        assert (six_digits(increment["mean"]), increment["n"]) == (mean, hours)
        if factor := factors.get(name):
            assert (six_digits(factor["value"]), factor["n"]) == (ratio, pairs)
            assert factor["low"] < factor["value"] < factor["high"]
    assert (factors["pn"]["unit"], factors["pm10"]["unit"]) == ("1/km", "g/km")


@pytest.mark.parametrize(("sector", "mean"), [("135:270", 350.944), ("315:45", 66.175)])
def test_the_wind_sector_shows_the_canyon(cli, tables, sector, mean):
    result = analysed(cli, tables, "--wind-sector", sector)
    assert round(result["increments"]["nox"]["mean"], 3) == mean


def test_the_year_imported_through_a_running_processor_gives_the_same_in_influxdb(
    cli, tables, tmp_path, mosquitto, influx
):
    analysis = {"interval": "1 h", "windows": ["365 d"]}
    path = write_station(tmp_path, broker=mosquitto, influx=influx, analysis=analysis)
    own = f"station = '{load(path).name}'"
    offline = analysed(cli, tables)

    def increments():
        both = "mean(value), count(value)"
        rows = query(influx, f"SELECT {both} FROM increment WHERE {own} GROUP BY quantity")
        return {row["quantity"]: (six_digits(row["mean"]), row["count"]) for row in rows}

    def years_factors():
        end = f"time = '{datetime(2010, 1, 1, tzinfo=UTC).isoformat()}'"
        rows = query(influx, f"SELECT * FROM factor WHERE {own} AND {end} AND valid = true")
        return {
            row["quantity"]: [row[key] for key in ("value", "low", "high", "n")] for row in rows
        }

    with Running(tmp_path / "processor.log", "run", path):
        for site in ("kerb", "roof", "kerb"):  # importing twice equals importing once
            done = kerbwatch("import", path, "--site", site, *tables[site])
            assert done.returncode == 0, done.stderr
            assert "8760 rows of 1h" in done.stdout
        expected = {name: values[:2] for name, values in REFERENCE.items()}
        until(lambda: increments() == expected, "the year's increments")
        factors = {
            f["quantity"]: [f["value"], f["low"], f["high"], f["n"]] for f in offline["factors"]
        }
        until(lambda: years_factors() == factors, "the factors that analyse gives")
