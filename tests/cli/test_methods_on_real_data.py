"""Each method, on real data, gives the figures that the manual prints.

What can be known beforehand is held against that: a SOURCE.md, or a separate sum.
"""

import json
import re
import shlex

import numpy as np
import pytest

from tests.support.files import Read
from tests.support.manual import commands, examples, is_printed

PROVEN, SOURCES = "proven.md", "how-to/find-sources.md"
BOSTON, BALTIMORE, WOOD_SMOKE = (one.removeprefix("kerbwatch analyse") for one in commands(SOURCES))
ST_LOUIS = (
    "--method pmf --pmf-factors 6"
    " --kerbside Dataset-StLouis-con.csv --uncertainty Dataset-StLouis-unc.csv"
)
STOCKHOLM = (
    "--kerbside NORTRIP_input_data_example_airquality.txt --kerbside-site obs"
    " --background-site background --met NORTRIP_input_data_example_meteorology.txt"
    " --timezone UTC+1"
)


@pytest.fixture
def analyse(cli, reference, monkeypatch):
    def run(folder, options, *further):
        monkeypatch.chdir(reference / "data" / folder)
        code, out, err = cli("analyse", *shlex.split(options), *further, "--json")
        assert code == 0, err
        result = json.loads(out)
        return {f["quantity"]: f for f in result["factors"]} | result

    return run


def test_stockholm(analyse, tmp_path):
    def modelled(station):
        (tmp_path / "station.toml").write_text(station)
        options = f"{STOCKHOLM} --traffic NORTRIP_input_data_example_traffic.txt"
        return analyse("stockholm-hornsgatan", options, "--station", tmp_path / "station.toml")

    (station,) = examples("how-to/analyse-a-campaign.md", "toml")
    result = modelled(station)
    assert result["nox"]["value"] == pytest.approx(0.716, rel=0.25)
    assert is_printed(PROVEN, "{value:.3f} g/km ({low:.3f} to {high:.3f})".format(**result["nox"]))
    assert {(w["fleet"], "collinear" in w["reason"]) for w in result["withheld"]} == {
        ("ldv", True),
        ("hdv", True),
    }
    untuned = modelled(re.sub(r"(roof_wind|traffic_turbulence) = .*", "", station))
    assert is_printed(PROVEN, f"{untuned['nox']['value']:.2f} with our defaults")


def test_zurich(analyse, reference):
    options = "--kerbside Zch_Stampfenbachstrasse_min30_2017.csv"
    result = analyse("zurich-stampfenbach-2017", f"{options} --method single-site --ef-nox 1")
    values = Read(next((reference / "data/zurich-stampfenbach-2017").glob("*.csv"))).table.values
    columns = np.array([values[name] for name in ("no", "no2", "nox", "pn")])
    differences = np.zeros(2)
    for stretch in np.array_split(columns, 13, axis=1):  # of four weeks
        no, no2, nox, pn = stretch[:, np.isfinite(stretch).all(axis=0)]
        high, low = no / no2 >= np.quantile(no / no2, 0.8), nox <= np.quantile(nox, 0.2)
        differences += [len(x) * (x[high].mean() - x[low].mean()) for x in (pn, nox)]
    expected = differences[0] / differences[1] * 1e12
    assert result["pn"]["value"] == pytest.approx(expected, rel=1e-3)
    assert is_printed(PROVEN, f"{expected:.2e} particles")
    share = analyse("zurich-stampfenbach-2017", f"{options} --method slope")["primary_no2"]
    assert is_printed(PROVEN, f"Zürich gives {share['value']:.3f}".replace("-", "−"))


@pytest.mark.parametrize(
    ("city", "options", "folder", "rows"),
    [
        ("Boston", BOSTON, "smps-boston", 176),
        ("Baltimore", BALTIMORE, "epa-pmf-examples", 630),
        ("St. Louis", ST_LOUIS, "epa-pmf-examples", 418),
    ],
    ids=["boston", "baltimore", "st-louis"],
)
def test_pmf(analyse, city, options, folder, rows):
    (fit,) = analyse(folder, options)["details"]["fit"]
    assert is_printed(PROVEN, f"{fit['q_ratio']:.2f} for {city}") and fit["n"] == rows


def test_bangalore(analyse):
    options = "--method plume --timezone Asia/Kolkata --kerbside 2019_09_25_*.csv"
    result = analyse("bangalore-onroad-1hz", options)
    # 8 s by its SOURCE.md, and the counter's times mark the end of a second.
    assert {lag["quantity"]: lag["value"] for lag in result["details"]["lag"]} == {
        "bc": 0,
        "pn": -9,
    }
    assert is_printed(PROVEN, f"accepts {result['pn']['n']} plumes")
    assert is_printed(PROVEN, f"{result['pn']['value']:.1e} particles per kg")


def test_primary_no2_in_london(analyse):
    options = (
        "--method slope --kerbside London_Marylebone_Road --background London_N._Kensington"
        " --unit ug/m3 --unit co=mg/m3 --stamp end --by month"
    )
    share = analyse("london-2023-co", options)["primary_no2"]
    assert is_printed(PROVEN, "{value:.3f} ({low:.3f} to {high:.3f})".format(**share))


def test_a_day_of_wood_smoke(analyse):
    (usual,) = analyse("ae33", WOOD_SMOKE)["details"]["absorption"]
    assert is_printed(PROVEN, f"α = {usual['exponent']:.3f}")
    for page in (PROVEN, SOURCES):
        assert is_printed(page, f"{usual['wood_share'] * 100:.0f} % of wood smoke")
    (other,) = analyse("ae33", WOOD_SMOKE, "--absorption-exponents", "0.9,1.68")["details"][
        "absorption"
    ]
    assert is_printed(SOURCES, f"it has {other['wood_share'] * 100:.0f} %")


def test_road_dust_in_stockholm(analyse):
    result = analyse("stockholm-hornsgatan", f"{STOCKHOLM} --ef-nox 0.71623 --by month --by road")
    dust = [one for one in result["periods"] if one["quantity"] == "pm_coarse"]
    mg_km = {one["period"]: 1000 * one["value"] for one in dust}
    assert is_printed(PROVEN, "{dry:.0f} on a dry road and {wet:.0f} on a wet".format(**mg_km))
