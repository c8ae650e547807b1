"""A pollutant without a built-in name gets increments and factors, offline and live."""

import io
import json

import pandas as pd
import pytest

import kerbwatch
from kerbwatch.daemon.mqtt.messages import Block
from kerbwatch.model.quantities import Pollutant
from kerbwatch.model.readings import IMPORTED, Series
from tests.support import stations
from tests.support.rolling import HOURLY, open_bench
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, load, make_station, write_station
from tests.support.times import DAY, HOUR, T0
from tests.support.waiting import until

HOURS = pd.date_range("2008-05-01", periods=24, freq="h", tz="UTC", name="time")
HEADINGS = ["nox [ug/m3]", "nh3 [ppb]", "ldsa [um2/cm3]", "styrene [ppb]"]
KERB = pd.DataFrame([[110.0, 12, 70, 1.5]] * 24, HOURS, HEADINGS)
ROOF = pd.DataFrame([[10.0, 2, 20, 0.5]] * 24, HOURS, HEADINGS)
# A mole fills 24.055 l at 20 °C. The increments are 10 ppb, 50 µm²/cm³ = 5e-5 m²/m³ and 1 ppb, for
# 100 µg/m³ of NOx at 1 g/km.
FACTORS = {
    "nh3": (pytest.approx(10 * 17.031 / 24.055 / 100, rel=1e-4), "g/km"),
    "ldsa": (pytest.approx(0.5), "m2/km"),
    "styrene": (pytest.approx(104.15 / 24.055 / 100, rel=1e-4), "g/km"),
}


def by_quantity(factors):
    return {factor["quantity"]: (factor["value"], factor["unit"]) for factor in factors}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    KERB.to_csv("kerb.csv")
    ROOF.to_csv("roof.csv")


def test_read_keeps_the_benzene_of_marylebone_road(cli, reference):
    path = reference / "data/london-2005-2009-sulphur/marylebone-road.csv"
    printed = pd.read_csv(io.StringIO(cli("read", path)[1]))
    assert (
        printed["benzene [ug/m3]"].dropna().tolist()
        == pd.read_csv(path)["benzene [ug/m3]"].dropna().tolist()
    )


def test_files_give_factors_and_series_with_their_units(cli):
    files = "--kerbside", "kerb.csv", "--background", "roof.csv", "--series", "series.csv"
    _, out, _ = cli("analyse", *files, "--molar-mass=styrene=104.15", "--ef-nox=1", "--json")
    assert by_quantity(json.loads(out)["factors"]) == FACTORS
    assert json.loads(out)["increments"]["nh3"]["unit"] == "ug/m3"
    assert "delta_ldsa [um2/cm3]" in pd.read_csv("series.csv")


def test_a_pollutant_of_one_site_alone_is_withheld_with_a_reason():
    result = kerbwatch.analyse(KERB, ROOF[["nox [ug/m3]"]], ef_nox=1)
    assert set(result.withheld.quantity) == {"nh3", "ldsa"}
    assert any("styrene" in text and "--molar-mass" in text for text in result.remarks)


def test_imports_reach_influxdb_the_export_and_the_report(tmp_path, mosquitto, influx):
    masses = {"styrene": "104.15 g/mol"}
    path = write_station(tmp_path, None, mosquitto, influx, analysis=HOURLY, molar_masses=masses)
    own = f"station = '{load(path).name}' AND valid = true"

    def live_factors():
        where = f"{own} AND \"window\" = '24h' AND time = {T0 + DAY}ms"
        return by_quantity(query(influx, f"SELECT * FROM factor WHERE {where}"))

    with KerbwatchProcess(tmp_path / "log", "run", path):
        for site in ("kerb", "roof"):
            done = stations.kerbwatch("import", path, "--site", site, f"{site}.csv")
            assert done.returncode == 0, done.stderr
        until(lambda: live_factors() == FACTORS, "the factors")
    increments = query(influx, f"SELECT * FROM increment WHERE {own} AND quantity = 'ldsa'")
    assert {(row["value"], row["unit"]) for row in increments} == {(50, "um2/cm3")}
    station = kerbwatch.Station(path)
    assert station.read("kerbside")["ldsa [um2/cm3]"].tolist() == [70] * 24
    result = station.analyse()
    assert by_quantity(result.to_dict()["factors"]) == FACTORS
    assert "<b>NH₃</b>" in [note.text for note in result.figures["scatter"].layout.annotations]


def test_stored_means_in_units_that_cannot_be_compared_are_not_subtracted(tmp_path, caplog):
    times_ms = list(range(T0, T0 + DAY, HOUR))
    # The watch for a shift would repeat the warning once a day.
    with open_bench(make_station(tmp_path, analysis=HOURLY, street={"watch": False})) as bench:
        for site, nox, unit in (("kerb", 110.0, "um2/cm3"), ("roof", 10.0, "ug/m3")):
            values, declared = {"nox": [nox] * 24, "soot": [5.0] * 24}, {"soot": Pollutant(unit)}
            series = Series(IMPORTED, HOUR, times_ms, values, [()] * 24, declared)
            bench.ingest(Block(1, False, site, "j", 1, 1, [series]))
        bench.compute_all()
        assert (len(bench.increments("nox")), bench.increments("soot")) == (24, {})
    assert caplog.text.count("means of soot in ug/m3 are left out") == 1
