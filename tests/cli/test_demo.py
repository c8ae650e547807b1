import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.browser import blank_figures, item_titled, open_report, overflowing_tables
from tests.support.campaigns import TOLERANCES
from tests.support.reports import faults
from tests.support.servers import query
from tests.support.stations import KerbwatchProcess, kerbwatch
from tests.support.waiting import until

PROJECT = Path(__file__).parents[2]


# Each design's own method, and its factors that the data can give within the tolerance.
RECOVERED = {
    "street": ("nox-tracer", {"all": "co no no2 pn pn_10_100", "ldv": "co no pn", "hdv": "no pn"}),
    "highway": ("nox-tracer", {"all": "pn pm1 pm_nonexhaust", "ldv": "pn pm10", "hdv": "pn pm1"}),
    "rooftop": ("single-site", {"all": "pn pn_10_100 pn_10_40"}),
    "canyon": ("pmf", {"gasoline": "bc pn", "diesel": "bc pn"}),
    "tunnel": ("carbon-balance", {"all": "pn pv", "gasoline": "pn pv", "diesel": "pn pv"}),
}
PICTURES = {
    "street": {"Modes of the mean increment", "Factors by hour", "Size distribution: Increment"},
    "highway": {"Factor against the heavy share", "Polar plot: NOx increment", "Wind rose"},
    "rooftop": {
        "Particle number factor against ambient conditions",
        "Factors by size: single-site",
        "Modes of the mean size distribution",
    },
    "canyon": {"PMF profiles", "Black carbon per km, beside the studies"},
    "tunnel": {
        "Particle number per kg, beside the studies",
        "Diurnal cycles by day type, light-duty bore",
        "Increments against CO₂",
    },
}
TABLES = {
    "street": {"Heavy vehicles against light ones": "dilution-model"},
    "tunnel": {"Instruments": "light-exit-cpc"},
}


@pytest.mark.parametrize("design", RECOVERED)
def test_once_recovers_the_truth_fills_influxdb_and_draws_its_report(own_influx, design, tmp_path):
    url = f"{own_influx.url}?database={own_influx.database}"
    done = kerbwatch(
        "demo", design, "--once", "--json", "--influx", url, "--report", tmp_path / "r.html"
    )
    assert done.returncode == 0, done.stderr
    result, (method, recovered) = json.loads(done.stdout), RECOVERED[design]
    factors = {(f["quantity"], f["fleet"]): f for f in result["factors"] if f["method"] == method}
    assert result["simulated"] and result["details"]["summary"]
    assert isinstance(result["cautions"], list)
    assert all(one["low"] <= one["mean"] <= one["high"] for one in result["increments"].values())
    slopes = [factor for factor in result["factors"] if factor["method"] == "slope"]
    assert bool(slopes) == (design in ("street", "highway", "rooftop"))
    assert all({"truth", "intercept"} <= factor.keys() for factor in slopes)
    for fleet, names in recovered.items():
        for factor in (factors[name, fleet] for name in names.split()):
            assert factor["value"] == pytest.approx(factor["truth"], rel=TOLERANCES[fleet]), factor
    own = f"quantity = 'pn' AND method = '{method}' AND fleet = '{fleet}' AND street != 'light'"
    (last,) = query(own_influx, f"SELECT last(value) FROM simulated_factor WHERE {own}")
    assert last["last"] == factors["pn", fleet]["value"]
    assert faults((tmp_path / "r.html").read_text(), f"Demo: {design}", result["end"][:10]) == []
    with open_report(tmp_path / "r.html") as page:
        assert blank_figures(page) == []
        assert PICTURES[design] <= set(page.locator(".item:has(.plot) h3").all_inner_texts())
        assert overflowing_tables(page) == []
        for title, words in TABLES.get(design, {}).items():
            assert words in item_titled(page, title).text_content()


@pytest.mark.parametrize(
    ("options", "sign", "code"), [([], "pn 1/km", 0), (["--once"], "running the instruments", 130)]
)
def test_ctrl_c_leaves_no_process_and_no_file(tmp_path, monkeypatch, options, sign, code):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    with KerbwatchProcess(tmp_path / "log", "demo", *options) as demo:
        until(lambda: sign in demo.output, "the demo to get going")
        assert list(scratch.iterdir())
        os.killpg(demo.process.pid, signal.SIGINT)  # a terminal signals the whole group
        assert demo.process.wait(60) == code
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.process.pid, 0)
    assert "Traceback" not in demo.output
    assert list(scratch.iterdir()) == []


ANALYSE_A_FRAME = """
import kerbwatch, pandas

times = pandas.date_range("2026-03-01", periods=48, freq="h", tz="UTC")
nox = pandas.Series([60, 90, 150] * 16, times)
kerb = pandas.DataFrame({"nox [ug/m3]": 30 + nox, "pm10 [ug/m3]": 10 + 0.05 * nox})
roof = pandas.DataFrame({"nox [ug/m3]": 30, "pm10 [ug/m3]": 10}, times)
print(kerbwatch.__file__, *kerbwatch.analyse(kerb, roof, ef_nox=2).factors["value"], sep="\\n")
"""


def test_the_wheel_carries_its_files_and_analyses_a_frame(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, PROJECT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, tmp_path / "site"], check=True)
    # Run from there, so that Python takes the unpacked package and not the checkout.
    with (tmp_path / "site/kerbwatch/shipped/stations/street.toml").open("a") as shipped:
        shipped.write("# from the wheel\n")
    printed = kerbwatch("init", "street", cwd=tmp_path / "site").stdout
    assert printed == (PROJECT / "config/stations/street.toml").read_text() + "# from the wheel\n"
    static = [os.listdir(top / "kerbwatch/views/static") for top in (PROJECT, tmp_path / "site")]
    assert set(static[0]) == set(static[1]) != set()
    assert [path.name for path in (tmp_path / "site").iterdir() if not path.suffix] == ["kerbwatch"]
    script = [sys.executable, "-c", ANALYSE_A_FRAME]
    file, factor = subprocess.check_output(script, cwd=tmp_path / "site", text=True).splitlines()
    assert file == str(tmp_path / "site/kerbwatch/__init__.py")
    assert float(factor) == pytest.approx(0.05 * 2)  # PM10 per NOx, times the NOx factor


def test_help_loads_no_heavy_library():
    script = "import sys, kerbwatch.cli.main; print({'numpy', 'aiomqtt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
