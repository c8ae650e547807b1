"""Exports, read back by others' libraries."""

import csv
import io
import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import netCDF4
import numpy as np
import pytest
from ebas.io.file.nasa_ames import EbasNasaAmes
from hypothesis import given
from hypothesis import strategies as st

from kerbwatch.files.export.clean_table import escape_formulas
from tests.support.files import Read
from tests.support.manual import examples
from tests.support.rolling import HOURLY, open_bench
from tests.support.stations import load, write_station
from tests.support.times import HOUR, MINUTE, T0

TABLE = """time,pm2.5 [ug/m3],ws [m/s],wd [deg],dndlogdp_10 [1/cm3],dndlogdp_100 [1/cm3]
2009-01-31T13:00Z,1,2,350,100,10
2009-01-31T13:30Z,3,2,30,300,30
2009-01-31T14:00Z,,2,90,500,50
2009-01-31T14:30Z,8,2,90,700,70
"""
(METADATA,) = examples("how-to/report-and-export.md", "toml")


@pytest.fixture
def export(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text(TABLE)
    (tmp_path / "smps.toml").write_text(METADATA)
    (tmp_path / "cpc.toml").write_text(METADATA.replace('"smps"', '"CPC"'))

    def run(*arguments):
        code, out, err = cli("export", *arguments)
        assert code == 0, err
        return out

    return run


def test_a_clean_table_holds_the_means_and_reads_back(export, tmp_path):
    export("table.csv", "--interval", "1h", "--output", "out.csv")
    found = Read(tmp_path / "out.csv")
    assert (found.times, found.notes) == (["2009-01-31 13:00", "2009-01-31 14:00"], "")
    assert (found["pm25"], found["dndlogdp_10"]) == ([2, None], [200, 600])
    assert found["wind_direction"] == [10, 90]


def test_openair_gets_its_own_names_and_a_site_that_is_no_formula(export):
    out = export("table.csv", "--format", "openair", "--site==HYPERLINK(A1)")
    rows = list(csv.DictReader(io.StringIO(out)))
    expected = {"date": "2009-01-31 14:00:00", "site": "'=HYPERLINK(A1)", "pm2.5": "NA", "wd": "90"}
    assert expected.items() < rows[2].items()


@given(st.text("=+-@\t\r\n ,;\"'a1\uff1d\x00\u200b"))
def test_no_text_becomes_a_formula_whatever_the_spreadsheets_separator(text):
    out = io.StringIO()
    csv.writer(out).writerow(["2009", escape_formulas(text), "1"])
    for separator in ",;\t":
        (row,) = csv.reader(io.StringIO(out.getvalue()), delimiter=separator)
        assert not any(cell.strip().startswith(tuple("=+-@\uff1d")) for cell in row)


def test_netcdf_opens_in_the_reference_library(export):
    export("table.csv", "--interval", "1h", "--site", "Århus", "--output", "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert (file.Conventions, file.title) == ("CF-1.8", "Århus, means of 1h")
        bounds = netCDF4.num2date(file[file["time"].bounds][0], file["time"].units)
        assert [moment.isoformat() for moment in bounds] == [
            f"2009-01-31T{hour}:00:00" for hour in (13, 14)
        ]
        assert (file["pm25"][:].tolist(), file["pm25"].units) == ([2, None], "ug/m3")
        assert file["wind_direction"].standard_name == "wind_from_direction"
        assert file["diameter"][:].tolist() == [10, 100]
        assert file["dndlogdp"][:].tolist() == [[200, 600], [20, 60]]


def by_ebas_io(path):
    """NILU's reader, which raises on anything that EBAS would refuse in the format."""
    file = EbasNasaAmes()
    file.read(str(path))
    return file


def statistics(file, statistic):
    """By diameter and hour."""
    found = {}
    for number, variable in enumerate(file.variables):
        if file.get_meta_for_var(number, "statistics") == statistic:
            size = (file.get_characteristics_for_var(number) or {}).get("D")
            if file.get_meta_for_var(number, "comp_name").startswith("particle"):
                hours = zip(file.sample_times, variable.values_, strict=True)
                found |= {(size, t[0]): v if v is None else float(v) for t, v in hours}
    return found


@pytest.fixture
def storm_peak(export, reference, tmp_path):
    def run(*options):
        scans = reference / "data/ebas-storm-peak/SMPS_SPL_TSI_20220323_MT.txt"
        output = "--format", "ebas", "--metadata", "smps.toml", "--output", "."
        export(scans, "--timezone", "UTC-7", *output, *options)
        return next(tmp_path.glob("*.lev2.nas")), next(scans.parent.glob("*.nas"))

    return run


def test_storm_peaks_scans_give_the_archived_file(storm_peak):
    """The archive holds AIM's values unconverted, although its header names the standard state."""
    paths = storm_peak("--volume-at", "273.15K,1013.25hPa")
    assert paths[0].name.startswith("DK0034U.20220323070000.")
    ours, archived = (Read(path) for path in paths)
    assert (len(ours.times), len(ours.table.values)) == (24, 102 + 2)
    first = archived.times.index(ours.times[0])
    for name in archived.table.values:
        assert ours[name] == pytest.approx(archived[name][first : first + 24], abs=0.0101)
    ours, archived = (by_ebas_io(path) for path in paths)
    for statistic in ("arithmetic mean", "percentile:15.87", "percentile:84.13"):
        mine, theirs = statistics(ours, statistic), statistics(archived, statistic)
        both = sorted(mine.keys() & theirs.keys())
        assert len(both) == 99 * 24
        assert [mine[k] for k in both] == pytest.approx([theirs[k] for k in both], abs=0.0101)


def test_converted_to_the_standard_state_they_are_1_69_times_as_much(storm_peak):
    ours, archived = (Read(path) for path in storm_peak())
    first = archived.times.index(ours.times[0])
    ratios = np.divide(ours["dndlogdp_51.4"], archived["dndlogdp_51.4"][first : first + 24])
    assert ratios.mean() == pytest.approx(1.69, abs=0.01)


def test_ebas_hours_are_flagged_by_how_much_of_them_was_measured(export, tmp_path):
    start, counts = datetime(2009, 12, 31, 22, tzinfo=UTC), (60, 50, 0, 40, 10)
    times = [start + timedelta(hours=h, minutes=m) for h, n in enumerate(counts) for m in range(n)]
    rows = "".join(f"{time},2731.5\n" for time in times)
    (tmp_path / "pn.csv").write_text("time,pn [1/cm3]\n" + rows)
    export("pn.csv", "--metadata", "cpc.toml", "--output", "pn.nas")
    file = by_ebas_io(tmp_path / "pn.nas")
    assert file.variables[0].flags == [[], [394], [999], [392], [390]]
    expected = [2931.5, 2931.5, None, 2931.5, 2931.5]  # from 20 °C to 0 °C
    assert list(statistics(file, "arithmetic mean").values()) == expected
    assert Read(tmp_path / "pn.nas")["pn"] == expected


def test_ebas_values_that_are_flagged_invalid_are_not_read(export, tmp_path):
    text = export("table.csv", "--format", "ebas", "--metadata", "smps.toml")
    (tmp_path / "bad.nas").write_text(text.removesuffix("0.000\n") + "0.456\n")
    assert [value is None for value in Read(tmp_path / "bad.nas")["dndlogdp_10"]] == [False, True]


def test_a_stations_store_is_exported_without_what_is_flagged(export, tmp_path):
    path = write_station(tmp_path, analysis=HOURLY)
    with open_bench(load(path)) as bench:
        bench.add_readings("kerb", T0, MINUTE, pn=[100.0] * 60 + [200.0] * 50)
        bench.add_readings("kerb", T0 + 110 * MINUTE, MINUTE, flags=("zero",), pn=[0.0] * 10)
        bench.add_readings("kerb", T0 + 30 * 24 * HOUR, MINUTE, pn=[300.0] * 60)
        bench.add_readings("roof", T0, MINUTE, pn=[1.0] * 60)
        own = "--station", path, "--site", "kerb"
        assert export(*own).split()[2:] == [
            *("2008-05-01T00:00:00Z,100", "2008-05-01T01:00:00Z,200", "2008-05-31T00:00:00Z,300")
        ]
        export(*own, "--to", "2008-05-02", "--metadata", "cpc.toml", "--output", "pn.nas")
    assert Read(tmp_path / "pn.nas")["pn"] == [107.32, 214.64]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("table.csv --output table.csv", "that is one of the inputs"),
        ("table.csv --format netcdf", "--output"),
        ("table.csv --output kept.nas", "--metadata"),
        ("table.csv --output kept.nas --metadata cpc.toml", "there is no particle number"),
        ("table.csv --output kept.nas --metadata wrong.toml", 'write it like "DK0034U"'),
        ("table.csv --output absent/out.nc", "No such file or directory; check the path"),
        ("table.csv --interval 1min", "choose a longer --interval"),
        ("--site kerb", "give either files, or --station"),
    ],
)
def test_an_export_that_fails_leaves_all_files_alone(cli, export, tmp_path, arguments, message):
    (tmp_path / "kept.nas").write_text("earlier")
    (tmp_path / "wrong.toml").write_text(METADATA.replace("DK0034U", "../DK"))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = cli("export", *arguments.split())
    assert (code, out, message in err) == (2, "", True), err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_simulated_data_keeps_its_mark_from_file_to_file(cli, export, tmp_path):
    path = write_station(tmp_path, analysis=HOURLY)
    with open_bench(replace(load(path), simulated=True)) as twin:
        twin.add_readings("kerb", T0, pn=[1000.0, 2000.0])
    export("--station", path, "--site", "kerb", "--simulate", "--output", "twin.csv")
    assert Read(tmp_path / "twin.csv")["pn"] == [1000, 2000]
    for command in (["read"], ["export"], ["export", "--format", "openair"]):
        assert cli(*command, "twin.csv")[1].count("(simulated)") == 2
    one_site = ("--method", "statistics", "--kerbside", "twin.csv")
    assert json.loads(cli("analyse", *one_site, "--json")[1])["simulated"]
    cli("report", *one_site, "--output", "twin.html")
    assert ">SIMULATED DATA<" in (tmp_path / "twin.html").read_text()
    for command in (
        ["export", "--format", "ebas", "--metadata", "cpc.toml"],
        ["import", path, "--site", "kerb"],
    ):
        code, _, err = cli(*command, "twin.csv")
        assert (code, "simulated" in err) == (2, True)
